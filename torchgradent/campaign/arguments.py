"""Builds a campaign, new or resumed, from the arguments of `SequentialDesign`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from torchgradent._limits import MAX_OUTPUTS
from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.file import loads
from torchgradent.campaign.record import Record
from torchgradent.campaign.settings import Settings
from torchgradent.space.copula import read_correlations
from torchgradent.space.space import Space, box_sample
from torchgradent.space.tails import long_tails
from torchgradent.storage.files import Checkpoint
from torchgradent.tables.results import LONE_OUTPUT, Outputs


def open_campaign(
    bounds: Any,
    outputs: Any,
    axes: Any,
    log_scale: Any,
    candidates: Any,
    correlations: Any,
    settings: dict[str, Any],
    checkpoint: Any,
) -> tuple[Campaign, Checkpoint | None]:
    """Returns a new or resumed campaign, and its checkpoint, to which nothing is written yet.

    An argument that is `None` takes its stored value, or else its default.
    """
    space = Space.parse(bounds)
    file = None if checkpoint is None else Checkpoint(Path(checkpoint))
    stored = None if file is None or file.content is None else loads(file.content, file.path)
    if outputs is not None:
        names = _output_names(outputs, space)
    else:
        names = stored.record.outputs.names if stored else (LONE_OUTPUT,)
    if axes is None:
        pairs = stored.record.outputs.axes if stored else ()
        axes = {name: axis for name, axis in pairs if name in names}
    if log_scale is not None:
        log_inputs, log_outputs = _on_log_scale(log_scale, space, names)
    elif stored is not None:
        fields = stored.record.space.reader.fields
        own = space.reader.fields
        log_inputs = [n for n in own if n in fields and fields[n].log and own[n].lower > 0]
        log_outputs = list(stored.record.outputs.log)
    else:
        log_inputs = []
        log_outputs = []
    maps = stored.record.space.asinh_inputs if stored else long_tails(space.distributions)
    if correlations is None:
        linked = stored.record.space.correlations if stored else ()
    else:
        linked = read_correlations(correlations, space.distributions)
    record = Record(
        replace(space.with_log(log_inputs).with_asinh(maps), correlations=linked),
        outputs=Outputs(
            names, tuple(n for n in names if n in log_outputs), _axes(axes, space, names)
        ),
    )
    given = {name: value for name, value in settings.items() if value is not None}
    if space.seeds and not given.setdefault("noisy", True):
        raise ValueError(
            f"The input {space.seeds[0]!r} is a Seed, so runs at one point differ. Leave out "
            "`noisy=False`, or give the seed as a constant."
        )
    given |= {} if candidates is None else {"pool": record.space.pool(candidates)}
    if file is None or stored is None:
        campaign = Campaign(record, Settings(**given, asinh=True, varied_noise=True))
    else:
        campaign = stored.resumed(record, given, file.path)
    _check_exact_parts(campaign)
    return campaign, file


def _check_exact_parts(campaign: Campaign) -> None:
    """Raises if the goal's formulas in the inputs alone show that no setting can meet it."""
    goal, space, pool = campaign.goal, campaign.record.space, campaign.settings.pool
    if goal is None or not goal.objectives or all(own.outputs for own in goal.quantities):
        return
    sample = box_sample(space, 2**14)
    X = sample if pool is None else space.rows(pool)
    if not goal.is_within_fences(space, X).any():
        raise ValueError(
            f"None of {len(X):,} points in the bounds meets "
            f"{' and '.join(map(str, goal.fences))}. Change those constraints, or the bounds."
        )
    for own in goal.objectives:
        if not own.outputs and own.values(space, X, {}).isnan().all():
            raise ValueError(f"The objective '{own}' has no finite value within the bounds.")
    for limit in goal.limits:
        if all(leaf.name in goal.uncertain for leaf in limit.quantity.formula.leaves):
            share = (limit.margins(limit.quantity.values(space, sample, {})) >= 0).double().mean()
            if share < goal.reliability - 3 / len(sample):
                raise ValueError(
                    f"Whatever is chosen, '{limit}' holds with a probability of {share:.4g}, which "
                    f"is less than the `reliability` of {goal.reliability:g}."
                )


def _output_names(outputs: Any, space: Space) -> tuple[str, ...]:
    ordered = isinstance(outputs, Iterable) and not isinstance(outputs, Set | Mapping)
    given = [outputs] if isinstance(outputs, str) else outputs if ordered else ()
    names = tuple(islice(given, MAX_OUTPUTS + 1))
    if len(names) > MAX_OUTPUTS:
        raise ValueError(f"Expected at most {MAX_OUTPUTS:,} `outputs`, the limit, but got more.")
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"Expected `outputs` to be a list of names, but got {outputs!r:.80}.")
    name, count = Counter([*names, *space.all_names]).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name!r} names two of the inputs and outputs. Rename one.")
    return tuple(map(str, names))


def _axes(axes: Any, space: Space, outputs: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    if not isinstance(axes, Mapping) or not all(
        name in outputs and isinstance(axis, str) and axis.strip() for name, axis in axes.items()
    ):
        raise ValueError(
            f"Expected `axes` as {{curve: the name of its axis}}, for some of the outputs "
            f"{list(outputs)!r:.200}, but got {axes!r:.200}."
        )
    if taken := [axis for axis in axes.values() if axis in (*outputs, *space.all_names)]:
        raise ValueError(
            f"The axis {taken[0]!r} is an input or an output too. An axis is not emulated, so name "
            "it in `axes` alone."
        )
    return tuple((name, axes[name]) for name in outputs if name in axes)


def _on_log_scale(log_scale: Any, space: Space, outputs: tuple[str, ...]) -> tuple[list, list]:
    """Splits `log_scale` into the names of inputs and the names of outputs."""
    inputs = dict(space.inputs)
    named = [log_scale] if isinstance(log_scale, str) else log_scale
    names = [space.names[space.index(n)] if isinstance(n, int) else n for n in named]
    for name in names:
        if name not in inputs and name not in outputs:
            raise ValueError(
                f"Expected each of `log_scale` to be one of the inputs {list(inputs)} or of the "
                f"outputs {list(outputs)}, but got {name!r}."
            )
    return [n for n in names if n in inputs], [n for n in names if n not in inputs]
