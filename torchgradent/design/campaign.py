"""Everything that a campaign knows, and the file that holds it (see docs/campaigns.md)."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchgradent.design.record import Record, Run
from torchgradent.design.settings import Settings
from torchgradent.design.space import Space

KIND, FORMAT = "torchgradent campaign", 1


@dataclass(frozen=True)
class Campaign:
    """The next proposal is a function of this alone, so a campaign can be resumed exactly.

    Attributes:
        record: The runs.
        settings: The user's choices.
        model_state: The state dict, as lists, of the deep GP behind the last proposal.
        last_threshold: The threshold behind it, which the published rule starts from.
        errors: The number of successful runs and the leave-one-out error, at each proposal.
    """

    record: Record
    settings: Settings
    model_state: dict[str, Any] | None = None
    last_threshold: float | None = None
    errors: tuple[tuple[int, float], ...] = ()

    def resumed(self, space: Space, given: dict[str, Any], path: Path) -> Campaign:
        """This campaign under the settings that are `given`, provided it is for `space`."""
        if self.record.space != space:
            raise ValueError(
                f"{path} is for other bounds. Expected {space}, but it has {self.record.space}. "
                "It was left alone. Use its bounds, or another path."
            )
        settings = replace(self.settings, **given)
        same_model = (settings.model, settings.preset) == (
            self.settings.model,
            self.settings.preset,
        )
        return replace(
            self, settings=settings, model_state=self.model_state if same_model else None
        )

    def dumps(self) -> str:
        """JSON with a line for each input and each run."""
        space = self.record.space
        inputs = zip(space.names, space.lower, space.upper, space.log, strict=True)
        fields = {
            "kind": KIND,
            "format": FORMAT,
            "inputs": [
                dict(zip(("name", "lower", "upper", "log"), i, strict=True)) for i in inputs
            ],
            "runs": [{k: v for k, v in vars(r).items() if v is not None} for r in self.record.runs],
            "settings": vars(self.settings),
            "last_threshold": self.last_threshold,
            "errors": self.errors,
            "model_state": self.model_state,
        }

        def text(value: Any) -> str:
            if isinstance(value, list) and value:
                return "[\n" + ",\n".join(f"  {json.dumps(item)}" for item in value) + "\n]"
            return json.dumps(value, allow_nan=False)

        return "{\n" + ",\n".join(f'"{k}": {text(v)}' for k, v in fields.items()) + "\n}\n"

    @classmethod
    def loads(cls, content: bytes, path: Path) -> Campaign:
        """Refuses anything but a whole campaign of a known format."""
        try:
            fields = json.loads(content)
            if fields["kind"] != KIND:
                raise ValueError(f"its kind is {fields['kind']!r}")
            if fields["format"] <= FORMAT:
                return cls._from_fields(fields)
        except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
            raise ValueError(
                f"{path} is cut short, damaged or not a campaign file ({type(error).__name__}: "
                f"{error}). It was left alone. Restore it from a copy, or use another path."
            ) from error
        raise ValueError(
            f"{path} has format {fields['format']}, from a newer version of torchgradent; this one "
            f"reads up to format {FORMAT}. It was left alone. Upgrade torchgradent."
        )

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Campaign:
        inputs = fields["inputs"]
        space = Space.parse(
            {i["name"]: (i["lower"], i["upper"]) for i in inputs},
            [i["name"] for i in inputs if i["log"]],
        )
        runs = [_read_run(run, space) for run in fields["runs"]]
        pool = fields["settings"]["pool"]
        return cls(
            Record.of(space, runs),
            Settings(**fields["settings"] | {"pool": pool and tuple(map(tuple, pool))}),
            fields["model_state"],
            fields["last_threshold"],
            tuple((int(n), float(error)) for n, error in fields["errors"]),
        )


def _read_run(fields: dict[str, Any], space: Space) -> Run:
    x, asked = tuple(map(float, fields["x"])), fields.get("asked")
    status, y = fields["status"], float(fields["y"]) if fields["status"] == "ok" else None
    numbers = (*x, y or 0.0)
    if (
        status not in ("ok", "failed", "pending")
        or len(x) != space.dim
        or not all(map(math.isfinite, numbers))
    ):
        raise ValueError(f"it has the run {fields}")
    return Run(x, status, y, fields.get("reason"), asked and tuple(map(float, asked)))
