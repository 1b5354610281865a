"""Parses a goal from a campaign's settings, and refuses one that contradicts itself."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, product

from torchgradent._limits import MAX_OBJECTIVES
from torchgradent.campaign.formula import Formula, Names, Operation
from torchgradent.campaign.goal import RELIABILITY, Goal, Limit, Quantity
from torchgradent.campaign.record import Record
from torchgradent.campaign.settings import Settings
from torchgradent.space.fields import Choice, Constant, Real
from torchgradent.space.space import Space


def parse_goal(settings: Settings, record: Record) -> Goal:
    """Parses a goal, and refuses whatever can be known to be wrong before a run."""
    names = _names_in(record.space, record.outputs.names)
    objectives = (_objective(text, names) for text in _listed(settings.objective or "", names))
    limits = (_limit(text, names) for text in settings.outcome_constraints)
    goal = Goal(
        tuple(_on_its_axis(own, record) for own in objectives),
        tuple(own._replace(quantity=_on_its_axis(own.quantity, record)) for own in limits),
        settings.tolerances or {},
        tuple(record.space.distributions),
        settings.reliability or RELIABILITY,
    )
    _check_objectives(goal, record.space)
    _check_limits(goal.limits, record.outputs.log)
    _check_tolerances(goal.tolerances, record.space)
    if settings.reliability and not (goal.scatters or settings.noisy):
        raise ValueError(
            "`reliability` needs something to be uncertain: an input with a distribution, "
            "`tolerances`, or `noisy=True`."
        )
    return goal


def _names_in(space: Space, outputs: Sequence[str]) -> Names:
    inputs, constants, others = [], {}, []
    for name, field in space.inputs:
        if isinstance(field, Constant) and isinstance(field.value, int | float):
            constants[name] = float(field.value)
        elif isinstance(field, Real) or (type(field) is Choice and field.is_numeric):
            inputs.append(name)
        else:
            others.append(name)
    return Names(outputs, inputs, constants, others)


def _listed(text: str, names: Names) -> Iterator[str]:
    """Splits text at the commas that are neither within brackets nor part of a name."""
    start = depth = 0
    for found in re.finditer(f"{names.pattern}|[(),]", text):
        depth += {"(": 1, ")": -1}.get(found[0], 0)
        if found[0] == "," and depth == 0:
            yield text[start : found.start()]
            start = found.end()
    if text:
        yield text[start:]


def _quantity(formula: Formula, sign: float, names: Names) -> Quantity:
    if not formula.leaves:
        raise ValueError(f"The formula '{formula}' names no output, and no input that varies.")
    return Quantity(formula, sign, tuple(k for k in formula.leaves if k.name in names.outputs))


def _on_its_axis(quantity: Quantity, record: Record) -> Quantity:
    """Gives a quantity the weights of its axis, if its curves have one of their own."""
    axis_of = record.outputs.axis_of
    leaves = [leaf for leaf in quantity.outputs if leaf.name in axis_of]
    if placed := [leaf for leaf in leaves if leaf.position is not None]:
        raise ValueError(
            f"The goal names {str(placed[0])!r}, but the grid of that curve moves as runs are "
            "added. Use its max, min or mean, or have the solver give that value as another output."
        )
    if len({axis_of[leaf.name] for leaf in leaves}) > 1:
        raise ValueError(f"The formula '{quantity}' has curves on different axes. Keep to one.")
    names = [leaf.name for leaf in leaves if leaf.name in record.grids]
    return quantity._replace(weights=tuple((k, record.grids[k].weights) for k in names))


def _objective(text: str, names: Names) -> Quantity:
    """Parses an objective. If it is minus some formula, that formula is to be minimised."""
    text = text.strip()
    if text[:1] in ("+", "-") and text not in names.outputs and text[1:].strip() in names.outputs:
        return _quantity(Formula.parse(text[1:], names), float(f"{text[0]}1"), names)
    whole = Formula.parse(text, names)
    is_a_sum = isinstance(whole.tree, Operation) and whole.tree.name in ("+", "-")
    if is_a_sum or not text.startswith("-") or re.match(names.pattern, text):
        return _quantity(whole, 1.0, names)
    rest = text[1:].strip()
    if rest.startswith("(") and rest.endswith(")") and not re.match(names.pattern, rest):
        with suppress(ValueError):  # The two brackets may not be a pair.
            return _quantity(Formula.parse(rest[1:-1], names), -1.0, names)
    return _quantity(Formula.parse(rest, names), -1.0, names)


def _limit(given: str, names: Names) -> Limit:
    parts = [part.strip() for part in re.split("(<=|>=)", given)]
    if len(parts) != 3:
        raise ValueError(
            "Expected a constraint as 'OUTPUT <= NUMBER' or 'OUTPUT >= NUMBER', with a formula on "
            f"either side if need be, but got {given!r:.200}. A range takes two constraints."
        )
    left, right = (Formula.parse(side, names) for side in parts[::2])
    sign = 1.0 if parts[1] == ">=" else -1.0
    if not left.leaves + right.leaves:
        raise ValueError(f"The constraint {given!r} names no output, and no input that varies.")
    if isinstance(left.tree, float):
        left, right, sign = right, left, -sign
    relation = ">=" if sign > 0 else "<="
    if isinstance(right.tree, float):
        text = f"{left} {relation} {right.tree:.12g}"
        return Limit(_quantity(left, sign, names), right.tree, given, text)
    difference = Formula(f"{left} - ({right})", Operation("-", (left.tree, right.tree)))
    return Limit(_quantity(difference, sign, names), 0.0, given, f"{left} {relation} {right}")


# These refuse a goal that contradicts itself or the inputs.


def _check_objectives(goal: Goal, space: Space) -> None:
    if not goal.objectives and not goal.uncertain:
        raise ValueError(
            "`outcome_constraints` need an `objective`, or inputs with distributions, for the "
            "chance of breaking them. To find where an output crosses a limit, use `level`."
        )
    if len(goal.objectives) > MAX_OBJECTIVES:
        raise ValueError(
            f"Expected at most {MAX_OBJECTIVES} objectives, but got {len(goal.objectives)}. Make "
            "the others constraints."
        )
    for first, second in combinations(goal.objectives, 2):
        if first.formula == second.formula:
            raise ValueError(f"'{first}' is an objective twice. Keep one.")
    if goal.objectives and {*space.names} <= {*goal.uncertain, space.fidelities.name}:
        raise ValueError(
            "Every input has a distribution, so there is nothing for an `objective` to choose. "
            "Give some a range. Or leave it out, for the chance of breaking the constraints."
        )
    for own in goal.objectives:
        if all(leaf.name in goal.uncertain for leaf in own.formula.leaves):
            raise ValueError(f"No choice changes the objective '{own}', which is left to chance.")


def _check_limits(limits: Sequence[Limit], log_outputs: Sequence[str]) -> None:
    uppers, lowers = ([own for own in limits if own.quantity.sign == sign] for sign in (-1, 1))
    for upper in uppers:
        if (leaf := upper.quantity.plain) and leaf.name in log_outputs and upper.bound <= 0:
            raise ValueError(f"No run can meet '{upper}', since {leaf.name!r} is on a log scale.")
    for upper, lower in product(uppers, lowers):
        first, second = upper.quantity.plain, lower.quantity.plain
        overlap = upper.quantity.formula == lower.quantity.formula
        if first and second and first.name == second.name:
            overlap |= None in (first.position, second.position)
        if overlap and lower.bound > upper.bound:
            raise ValueError(f"No run can meet both '{lower}' and '{upper}'. Change one.")


def _check_tolerances(tolerances: Mapping[str, float], space: Space) -> None:
    fields = space.reader.fields
    ranges = [name for name, own in fields.items() if type(own) is Real and not own.distribution]
    for name, sd in tolerances.items():
        if name not in ranges:
            raise ValueError(
                f"Expected `tolerances` for some of the continuous inputs {ranges}, but got "
                f"{name!r}."
            )
        if sd > (fields[name].upper - fields[name].lower) / 2:
            raise ValueError(
                f"The tolerance of {name!r}, {sd:g}, is over half of its range, {fields[name]}. "
                "Most settings would land outside the box. Check its units, or widen the range."
            )
