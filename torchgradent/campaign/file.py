"""A campaign as JSON, with a line for each input and each run (see docs/formats.md)."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgradent._compat.formats import CAMPAIGN_FORMAT, upgraded_campaign
from torchgradent._values import spelt
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.precedent import Precedent
from torchgradent.campaign.record import Record, Run
from torchgradent.campaign.settings import Settings
from torchgradent.space.copula import read_correlations
from torchgradent.space.distributions import Distribution
from torchgradent.space.fields import Choice, Constant, Count, Fidelity, Field, Integer
from torchgradent.space.space import Space
from torchgradent.tables.results import Outputs, ResultReader

KIND = "torchgradent campaign"
# JSON has no infinity, and a recorded value may be one.
INFINITY = "$float"


def dumps(campaign: Campaign) -> bytes:
    record, spellings = campaign.record, campaign.record.space.spellings
    fields = {
        "kind": KIND,
        "format": CAMPAIGN_FORMAT,
        "inputs": [
            {"name": name}
            | _describe(field)
            | ({"spellings": spellings[name]} if name in spellings else {})
            for name, field in record.space.inputs
        ],
        "seeds": record.space.seeds,
        "correlations": list(record.space.correlations),
        "outputs": [
            {"name": name, "log": name in record.outputs.log}
            | ({"axis": axis} if (axis := record.outputs.axis_of.get(name)) else {})
            for name in record.outputs.names
        ],
        "runs": list(map(_write_run, record.runs)),
        "settings": vars(campaign.settings),
        "last_threshold": campaign.last_threshold,
        "errors": campaign.errors,
        "model_state": campaign.model_state,
        "latest_state": campaign.latest_state,
        "measurements": campaign.measurements,
        "reading": campaign.precedent and vars(campaign.precedent),
    }

    def text(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"  {text(item)}" for item in value) + "\n]"
        return json.dumps(value, allow_nan=False)

    return ("{\n" + ",\n".join(f'"{k}": {text(v)}' for k, v in fields.items()) + "\n}\n").encode()


def loads(content: bytes, path: Path) -> Campaign:
    """Reads a campaign, and raises `ValueError` unless it is whole and of a known format."""
    try:
        fields = json.loads(content, object_hook=_untagged)
        if fields["kind"] != KIND:
            raise ValueError(f"its kind is {fields['kind']!r}")
        if fields["format"] <= CAMPAIGN_FORMAT:
            return _read(upgraded_campaign(fields))
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not a campaign file ({type(error).__name__}: "
            f"{error}). It was left alone. Restore it from a copy, or use another path."
        ) from error
    raise ValueError(
        f"{path} has format {fields['format']}, from a newer version of torchgradent; this one "
        f"reads up to format {CAMPAIGN_FORMAT}. It was left alone. Upgrade torchgradent."
    )


def _describe(field: Field | Constant) -> dict[str, Any]:
    if isinstance(field, Constant):
        return {"constant": field.value}
    if isinstance(field, Choice):
        costs = {"costs": field.costs} if isinstance(field, Fidelity) else {}
        return {"levels": field.levels} | costs
    box = {"lower": field.lower, "upper": field.upper, "log": field.log}
    if own := field.distribution:
        asinh = {"asinh": field.asinh} if field.asinh else {}
        return {"distribution": own.name, "parameters": _tagged(list(own.parameters))} | box | asinh
    return box | ({"integer": True} if isinstance(field, Count) else {})


def _read_input(fields: dict[str, Any]) -> Any:
    if "constant" in fields or "levels" in fields:
        values = fields["levels"] if "levels" in fields else [fields["constant"]]
        if "spellings" in fields:
            values = [spelt(*pair) for pair in zip(values, fields["spellings"], strict=True)]
        if "costs" in fields:
            return Fidelity(dict(zip(values, fields["costs"], strict=True)))
        return Choice(values) if "levels" in fields else values[0]
    if "distribution" in fields:
        return Distribution.named(fields["distribution"], fields["parameters"]).frozen
    limits = fields["lower"], fields["upper"]
    return Integer(*limits) if fields.get("integer") else limits


def _read(fields: dict[str, Any]) -> Campaign:
    inputs, outputs = fields["inputs"], fields["outputs"]
    space = Space.parse({i["name"]: _read_input(i) for i in inputs})
    space = space.with_log([i["name"] for i in inputs if i.get("log")])
    space = space.with_asinh({i["name"]: i["asinh"] for i in inputs if "asinh" in i})
    pairs = {(first, second): value for first, second, value in fields.get("correlations", ())}
    space = replace(space, correlations=read_correlations(pairs, space.distributions))
    space = replace(space, seeds=tuple(fields.get("seeds", ())))
    names = Outputs(
        tuple(o["name"] for o in outputs),
        tuple(o["name"] for o in outputs if o["log"]),
        tuple((o["name"], o["axis"]) for o in outputs if "axis" in o),
    )
    reader, pool = ResultReader(names), fields["settings"]["pool"]
    runs = [_read_run(run, space, reader) for run in fields["runs"]]
    space.reader.read(space.rows([run.x for run in runs]), "runs")
    return Campaign(
        Record(space, outputs=names).with_runs(runs),
        Settings(**fields["settings"] | {"pool": pool and tuple(map(tuple, pool))}),
        fields["model_state"],
        fields["last_threshold"],
        tuple((int(n), *(e and float(e) for e in errors)) for n, *errors in fields["errors"]),
        fields["latest_state"],
        fields.get("measurements"),
        Precedent.from_file(fields["reading"]) if fields.get("reading") else None,
    )


def _write_run(run: Run) -> dict[str, Any]:
    fields = {"x": run.x, "status": run.status, "y": run.y, "reason": run.reason}
    fields |= {
        "asked": run.asked,
        "awaited": run.awaited,
        "recorded": _tagged(run.recorded) or None,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _read_run(fields: dict[str, Any], space: Space, reader: ResultReader) -> Run:
    x, asked, status = tuple(map(float, fields["x"])), fields.get("asked"), fields["status"]
    run = Run(x, status, {}, fields.get("reason"), asked and tuple(map(float, asked)))
    recorded, names = dict(fields.get("recorded", {})), reader.outputs
    y = fields["y"] if status == "ok" else {}
    if names.axes and status == "ok":
        y = {k: recorded.get(k) for k in names.axis_names} | (
            y if len(names.names) > 1 else {names.names[0]: y}
        )
    result = reader.read(y) if status == "ok" else None
    if result and (result.problem or Run.finished(x, result).status != "ok"):
        status = None
    if status not in ("ok", "failed", "pending") or len(x) != space.dim:
        raise ValueError(f"it has the run {fields!r:.200}")
    outputs = result.outputs if result else {}
    return replace(run, outputs=outputs, recorded=recorded, awaited=fields.get("awaited"))


def _tagged(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tagged(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    return {INFINITY: str(value)} if isinstance(value, float) and math.isinf(value) else value


def _untagged(value: dict[str, Any]) -> Any:
    return float(value[INFINITY]) if value in ({INFINITY: "inf"}, {INFINITY: "-inf"}) else value
