"""The input distributions of an analysis, with a warning if they leave the emulated box."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchgradent._warn import warn
from torchgradent.space.distributions import TAIL, Distribution
from torchgradent.space.fields import Choice, Count, Field, Real
from torchgradent.space.space import Space


def with_distributions(box: Space, given: Any, emulated: Space | None) -> Space:
    """Returns the inputs, with the `given` distributions in place of their own.

    They keep the correlations of the `emulated` box, which defaults to `box`. It warns if the
    distributions reach outside that.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(
            f"Expected `distributions` as {{input: distribution}}, but got {given!r:.80}."
        )
    inputs, emulated = dict(box.inputs), emulated or box
    for key, frozen in (given or {}).items():
        if key not in box.names and key in dict(emulated.inputs):
            is_constant = key not in emulated.names
            why = "is a constant, which no run varies" if is_constant else "has a given value here"
            raise ValueError(f"{key!r} {why}, so it takes no distribution.")
        name = box.names[box.index(key)]
        inputs[name] = _under(box.reader.fields[name], Distribution.of(frozen, name), name)
    pairs = emulated.correlations
    space = Space(tuple(inputs.items()), tuple(own for own in pairs if {*own[:2]} <= {*box.names}))
    _warn_of_tails(space, emulated)
    return space


def _under(field: Field, distribution: Distribution, name: str) -> Real:
    if isinstance(field, Choice):
        raise ValueError(f"{name!r} is a choice, so it takes no distribution. Pass `samples`.")
    if isinstance(field, Count) and not distribution.is_discrete:
        raise ValueError(f"{name!r} is a count, so it needs a discrete distribution.")
    if field.log and distribution.box[0] < 0:
        raise ValueError(f"{name!r} is on a log scale, so {distribution} must not be negative.")
    return replace(field, distribution=distribution)


def _warn_of_tails(space: Space, emulated: Space) -> None:
    shares = {}
    for name, distribution in space.distributions.items():
        field = emulated.reader.fields[name]
        if (share := distribution.share_outside(field.lower, field.upper)) > 3 * TAIL:
            shares[name] = share
    if shares:
        total = 1 - math.prod(1 - s for s in shares.values())
        worst = max(shares, key=shares.__getitem__)
        field = emulated.reader.fields[worst]
        warn(
            f"A share of {total:.2g} ({100 * total:.2g}%) of the inputs' distribution lies outside "
            f"the box that was emulated, most of it with {worst} outside [{field.lower:.12g}, "
            f"{field.upper:.12g}]. The emulator extrapolates there, and may miss a cliff."
        )
