"""The goal of Bayesian optimisation: its objective, its constraints and its tolerances."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgradent._values import as_number, lookalike
from torchgradent.campaign.record import Record
from torchgradent.space.fields import Real
from torchgradent.tables.results import Outputs

SEVERAL = (
    "A campaign has one objective. Make the others constraints, or follow the recipe under "
    '"Several objectives" in docs/botorch.md.'
)


class Quantity(NamedTuple):
    """An output, or one `position` of a curve. Multiplied by its `sign`, more is better."""

    name: str
    position: int | None
    sign: float

    def __str__(self) -> str:
        return self.name if self.position is None else f"{self.name}[{self.position}]"

    def among(self, columns: Mapping[str, range]) -> range:
        """Returns this quantity's columns, given the columns of each output."""
        own = columns[self.name]
        if self.position is not None and not self.position < len(own) > 1:
            kind = f"a curve of {len(own)} values" if len(own) > 1 else "one number"
            raise ValueError(f"The goal names {str(self)!r}, but {self.name!r} is {kind}.")
        return own if self.position is None else own[self.position : self.position + 1]


class Limit(NamedTuple):
    """A constraint that a quantity is no worse than a bound. A curve must meet it everywhere."""

    quantity: Quantity
    bound: float

    def __str__(self) -> str:
        return f"{self.quantity} {'>=' if self.quantity.sign > 0 else '<='} {self.bound:.12g}"


@dataclass(frozen=True)
class Goal:
    """An objective, its constraints, and the inputs' tolerances as standard deviations by name."""

    objective: Quantity
    limits: tuple[Limit, ...]
    tolerances: Mapping[str, float]

    @classmethod
    def parse(
        cls,
        objective: str,
        constraints: Sequence[str],
        tolerances: Mapping[str, float],
        record: Record,
    ) -> Goal:
        """Parses a goal, and refuses whatever can be known to be wrong before a run."""
        limits = tuple(_limit(text, record.outputs) for text in constraints)
        _check_possible(limits, record.outputs)
        _check_inputs(tolerances, record)
        return cls(_objective(objective, record.outputs), limits, tolerances)

    def __str__(self) -> str:
        words = f"the {'greatest' if self.objective.sign > 0 else 'least'} "
        words += f"{'mean ' * bool(self.tolerances)}{self.objective}"
        words += f" with {' and '.join(map(str, self.limits))}" if self.limits else ""
        errors = ", ".join(f"{name} {sd:g}" for name, sd in self.tolerances.items())
        return f"{words}, under errors of sd: {errors}" if errors else words

    @property
    def names(self) -> list[str]:
        """The names of the outputs that the objective and the constraints use."""
        quantities = self.objective, *(limit.quantity for limit in self.limits)
        return list(dict.fromkeys(quantity.name for quantity in quantities))

    def objective_column(self, columns: Mapping[str, range]) -> int:
        own = self.objective.among(columns)
        if len(own) > 1:
            raise ValueError(
                f"The objective {self.objective.name!r} is a curve. Choose one of its values, such "
                f"as '{self.objective.name}[0]', or have the simulator return the number you want."
            )
        return own[0]

    def gains(self, record: Record) -> Tensor:
        """Returns each successful run's objective, signed so that more is better, or NaN."""
        column = self.objective_column(record.columns(self.names))
        return self.objective.sign * record.table(self.names)[:, column]

    def met(self, record: Record) -> Tensor:
        """Marks the successful runs that have the objective, and meet every constraint."""
        if not {*self.names} <= record.lengths.keys():
            return torch.zeros(len(record.successes), dtype=torch.bool, device="cpu")
        Y = record.table(self.names)
        columns = record.columns(self.names)
        marks = ~self.gains(record).isnan()
        for quantity, bound in self.limits:
            marks &= (quantity.sign * (Y[:, [*quantity.among(columns)]] - bound) >= 0).all(-1)
        return marks


def read_objective(objective: Any) -> str:
    """Checks that `objective` is one string, and returns it in the form that is stored."""
    if isinstance(objective, list | tuple) and len(objective) > 1:
        raise ValueError(f"Expected one `objective`, but got {objective!r:.80}. {SEVERAL}")
    if not isinstance(objective, str):
        raise ValueError(
            "Expected `objective` to be an output's name, as 'lift', or as '-drag' to minimise "
            f"it, but got {objective!r:.80}."
        )
    return objective


def read_constraints(constraints: Any) -> tuple[str, ...]:
    given = [constraints] if isinstance(constraints, str) else constraints
    if not isinstance(given, list | tuple) or not all(isinstance(text, str) for text in given):
        raise ValueError(
            "Expected `outcome_constraints` as a list, such as ['drag <= 0.02'], but got "
            f"{constraints!r:.80}."
        )
    return tuple(given)


def read_tolerances(tolerances: Any) -> dict[str, float]:
    if not isinstance(tolerances, Mapping) or not all(
        0 < as_number(sd) < math.inf for sd in tolerances.values()
    ):
        raise ValueError(
            "Expected `tolerances` as {input: a positive standard deviation}, but got "
            f"{tolerances!r:.80}."
        )
    return {name: as_number(sd) for name, sd in tolerances.items()}


def _quantity(text: str, sign: float, outputs: Outputs) -> Quantity | None:
    name = text.strip()
    if name in outputs.names:
        return Quantity(name, None, sign)
    found = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return Quantity(found[1], int(found[2]), sign) if found and found[1] in outputs.names else None


def _unknown(what: str, text: str, name: str, outputs: Outputs) -> ValueError:
    close = lookalike(name, outputs.names)
    remedy = f"Did you mean {close!r}?" if close else "Have the simulator return any combination."
    return ValueError(
        f"Expected {what} to name one of the outputs {list(outputs.names)!r:.400}, but got "
        f"{text!r}. {remedy}"
    )


def _objective(text: str, outputs: Outputs) -> Quantity:
    if quantity := _quantity(text, 1.0, outputs):
        return quantity
    sign = text.strip()[:1]
    name = text.strip()[1:]
    if sign in ("+", "-") and (quantity := _quantity(name, float(sign + "1"), outputs)):
        return quantity
    if "," in text:
        raise ValueError(f"Expected one `objective`, but got {text!r}. {SEVERAL}")
    raise _unknown("the objective", text, text.strip("+- "), outputs)


def _limit(text: str, outputs: Outputs) -> Limit:
    parts = re.split("(<=|>=)", text)
    if len(parts) == 3 and math.isfinite(as_number(parts[0])) and math.isnan(as_number(parts[2])):
        parts = [parts[2], {"<=": ">=", ">=": "<="}[parts[1]], parts[0]]
    if len(parts) != 3 or not math.isfinite(bound := as_number(parts[2])):
        raise ValueError(
            f"Expected a constraint as 'OUTPUT <= NUMBER' or 'OUTPUT >= NUMBER', but got {text!r}."
        )
    if quantity := _quantity(parts[0], 1.0 if parts[1] == ">=" else -1.0, outputs):
        return Limit(quantity, bound)
    raise _unknown("each constraint", text, parts[0], outputs)


def _check_possible(limits: Sequence[Limit], outputs: Outputs) -> None:
    for upper in (limit for limit in limits if limit.quantity.sign < 0):
        name, position, _ = upper.quantity
        if name in outputs.log and upper.bound <= 0:
            raise ValueError(f"No run can meet '{upper}', since {name!r} is on a log scale.")
        for lower in (limit for limit in limits if limit.quantity[::2] == (name, 1.0)):
            overlap = None in (position, lower.quantity.position) or position == lower.quantity[1]
            if overlap and lower.bound > upper.bound:
                raise ValueError(f"No run can meet both '{lower}' and '{upper}'. Change one.")


def _check_inputs(tolerances: Mapping[str, float], record: Record) -> None:
    fields = record.space.reader.fields
    if uncertain := list(record.space.distributions):
        raise ValueError(
            f"The input {uncertain[0]!r} has a distribution, so there is no best setting of it. "
            "With an `objective`, give it a range, and the error in setting it in `tolerances`."
        )
    ranges = [name for name, field in fields.items() if type(field) is Real]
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
