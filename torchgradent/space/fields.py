"""The kinds of input. Each maps a user's value to one number, its code, and back.

The command line builds these before anything heavy is imported, so they use Python alone.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice
from numbers import Real as RealNumber
from operator import or_
from typing import Any

from torchgradent._limits import MAX_FIDELITIES, MAX_LEVELS, MAX_RUNS
from torchgradent._values import Level, Spelt, as_number, in_single_precision, plain
from torchgradent.space.distributions import Distribution


@dataclass(frozen=True)
class Real:
    """A continuous input from `lower` to `upper`. Users write it as a pair, or a distribution.

    One with a long tail is emulated as `asinh((x - centre) / scale)`, and `asinh` has those two.
    """

    lower: float
    upper: float
    log: bool = False
    distribution: Distribution | None = None
    asinh: tuple[float, float] | None = dataclasses.field(default=None, compare=False)

    def __str__(self) -> str:
        values = f"~ {self.distribution}" if self.distribution else f"in {self._range}"
        return f"{values} (log)" if self.log else values

    @property
    def _range(self) -> str:
        return f"[{self.lower:.12g}, {self.upper:.12g}]"

    def code(self, value: Any) -> float:
        return as_number(value)

    def value(self, code: float) -> Level:
        return code

    def allows(self, codes: Any) -> Any:
        """Marks the codes in a tensor that are valid values, whether or not they are in range."""
        return (codes > (0 if self.log else -math.inf)) & (codes < math.inf)

    def expected(self, coded: bool = False) -> str:
        return "positive and finite, being on a log scale" if self.log else "finite"


@dataclass(frozen=True)
class Count(Real):
    """An `Integer` input as a campaign holds it, with its scale."""

    @property
    def _range(self) -> str:
        return f"{self.lower:.0f}..{self.upper:.0f}"

    def value(self, code: float) -> Level:
        return round(code)

    def allows(self, codes: Any) -> Any:
        return super().allows(codes) & (codes.round() == codes)

    def expected(self, coded: bool = False) -> str:
        return "a positive whole number, being on a log scale" if self.log else "a whole number"


@dataclass(frozen=True)
class Integer:
    """An input that is a count.

    Args:
        lower: Its least value.
        upper: Its greatest value, which is included.

    Raises:
        ValueError: If they are not whole numbers, with `lower < upper`.

    Example:
        >>> design = tg.SequentialDesign({"passes": tg.Integer(1, 6)})
        >>> design.suggest()[0]["passes"] in range(1, 7)
        True
    """

    lower: int
    upper: int

    def __post_init__(self) -> None:
        lower, upper = as_number(self.lower), as_number(self.upper)
        if not (lower.is_integer() and upper.is_integer() and -(2**53) <= lower < upper <= 2**53):
            raise ValueError(
                "Expected an Integer with whole numbers for bounds, and lower < upper, but got "
                f"{self.lower!r} and {self.upper!r}. For a constant, give the value alone."
            )
        object.__setattr__(self, "lower", int(lower))
        object.__setattr__(self, "upper", int(upper))


@dataclass(frozen=True, init=False)
class Choice:
    """A categorical input, whose value is one of some `levels` that have no order.

    In a tensor or an array, a level stands as its position in `levels`. If all the levels are
    numbers, they stand for themselves.

    Args:
        levels: Two or more different values: text, numbers, booleans or `None`.

    Raises:
        ValueError: If they are too few, repeated, or of another kind.

    Example:
        >>> design = tg.SequentialDesign({"fluid": tg.Choice(["water", "air"])})
        >>> sorted(row["fluid"] for row in design.suggest(2))
        ['air', 'water']
    """

    levels: tuple[Level, ...]
    log = False
    distribution = None
    asinh = None

    def __init__(self, levels: Iterable[Level]) -> None:
        if isinstance(levels, str | bytes | Set) or not isinstance(levels, Iterable):
            raise ValueError(f"Expected the levels of a Choice in a list, but got {levels!r:.80}.")
        found = tuple(map(plain, islice(levels, MAX_RUNS + 1)))
        if len(found) > MAX_RUNS:
            raise ValueError(f"Expected at most {MAX_LEVELS} levels, but got over {MAX_RUNS:,}.")
        if not all(map(is_level, found)) or not 2 <= len(found) == len(set(found)):
            raise ValueError(
                "Expected a Choice of two or more different levels, each text, a finite number, a "
                f"boolean or None, but got {list(found)!r:.200}. For a constant, give the value "
                "alone."
            )
        object.__setattr__(self, "levels", found)

    def __str__(self) -> str:
        return f"in {list(self.levels)}"

    @property
    def is_numeric(self) -> bool:
        """Whether the levels are all numbers, and so are their own codes."""
        return all(isinstance(level, RealNumber) for level in self.levels)

    @cached_property
    def codes(self) -> dict[Level, float]:
        numeric = self.is_numeric
        return {v: as_number(v if numeric else i) for i, v in enumerate(self.levels)}

    @cached_property
    def ordered_codes(self) -> list[float]:
        """The codes in a canonical order, so that the order of the `levels` changes nothing."""
        return [self.codes[level] for level in sorted(self.levels, key=repr)]

    @cached_property
    def known(self) -> Sequence[float]:
        """The codes that a model can predict at."""
        return self.ordered_codes

    @property
    def first(self) -> Level:
        """The category to try first."""
        return self.levels[0]

    def spelt_as(self, levels: Sequence[Level]) -> Choice:
        """Returns the same input, with its categories written otherwise."""
        return Choice(levels)

    @property
    def feature_codes(self) -> list[float]:
        """The codes of the categories that have a one-hot feature."""
        return self.ordered_codes

    @cached_property
    def aliases(self) -> dict[Level, float]:
        """The codes of numeric categories, keyed by their float32 values and their typed text."""
        forms: list[tuple[Any, float]] = [
            (form, code)
            for level, code in self.codes.items()
            if isinstance(level, float | int)
            for form in (in_single_precision(level), *[str(level)] * isinstance(level, Spelt))
        ]
        counts = Counter(form for form, _ in forms)
        return {form: code for form, code in forms if counts[form] == 1 and form not in self.codes}

    @property
    def lower(self) -> float:
        return min(self.codes.values())

    @property
    def upper(self) -> float:
        return max(self.codes.values())

    def code(self, value: Any) -> float:
        value = plain(value)
        value = None if isinstance(value, float) and math.isnan(value) else value  # As in pandas.
        return (
            self.codes.get(value, self.aliases.get(value, math.nan))
            if is_level(value)
            else math.nan
        )

    def value(self, code: float) -> Level:
        return next(level for level, own in self.codes.items() if own == code)

    def restored(self, codes: Any) -> Any:
        """Returns a tensor of codes as they were before float32 rounded them."""
        for rounded, code in self.aliases.items():
            if isinstance(rounded, float) and self.codes.get(code) == code:
                codes = codes.where(codes != rounded, code)
        return codes

    def allows(self, codes: Any) -> Any:
        return reduce(or_, (codes == code for code in self.codes.values()))

    def expected(self, coded: bool = False) -> str:
        codes = [f"{code:g}" for code in self.codes.values()]
        spelt = coded and any(level != code for level, code in self.codes.items())
        return f"one of {list(self.levels)}" + (f", as {', '.join(codes)}" if spelt else "")


@dataclass(frozen=True, init=False)
class Fidelity(Choice):
    """An input that chooses between solvers of one problem, at different fidelities.

    The most expensive solver is the high fidelity. The simulator gets the fidelity as it gets a
    `Choice`. A campaign chooses the fidelity of each run, counts its budget in high-fidelity runs,
    and answers every question about the high fidelity.

    Args:
        costs: The cost of a run at each of two to four fidelities, in any one unit.

    Raises:
        ValueError: If a cost is not positive, or the greatest cost is shared.

    Example:
        >>> mesh = tg.Fidelity({"coarse": 1, "fine": 20})
        >>> design = tg.SequentialDesign({"T": (290, 340), "mesh": mesh})
        >>> design.suggest()[0]["mesh"]
        'coarse'
    """

    costs: tuple[float, ...]

    def __init__(self, costs: Mapping[Level, float]) -> None:
        if not isinstance(costs, Mapping) or not 2 <= len(costs) <= MAX_FIDELITIES:
            raise ValueError(
                f"Expected a Fidelity of 2 to {MAX_FIDELITIES} levels, as {{level: cost}}, but got "
                f"{costs!r:.200}."
            )
        found = tuple(map(as_number, costs.values()))
        if not all(0 < cost < math.inf for cost in found) or found.count(max(found)) > 1:
            raise ValueError(
                "Expected a Fidelity with positive costs, and one level that is the most "
                f"expensive, since that is the high fidelity, but got {costs!r:.200}."
            )
        super().__init__(list(costs))
        object.__setattr__(self, "costs", found)

    def __str__(self) -> str:
        pairs = zip(self.levels, self.costs, strict=True)
        return f"in {{{', '.join(f'{level!r}: {cost:.12g}' for level, cost in pairs)}}}"

    @cached_property
    def ordered_codes(self) -> list[float]:
        """The codes in order of cost, from the lowest fidelity to the highest."""
        ranked = sorted(zip(self.costs, map(repr, self.levels), self.codes.values(), strict=True))
        return [code for *_, code in ranked]

    @property
    def feature_codes(self) -> list[float]:
        return self.ordered_codes[:-1]

    @property
    def first(self) -> Level:
        return self.value(self.ordered_codes[0])

    def spelt_as(self, levels: Sequence[Level]) -> Fidelity:
        return Fidelity(dict(zip(levels, self.costs, strict=True)))

    def with_known(self, codes: Sequence[float]) -> Fidelity:
        """Returns a copy that allows only these codes, for a model that has no other fidelities."""
        field = copy.copy(self)
        object.__setattr__(field, "known", codes)
        return field

    def allows(self, codes: Any) -> Any:
        return reduce(or_, (codes == code for code in self.known), codes > math.inf)

    def expected(self, coded: bool = False) -> str:
        others = [level for level, code in self.codes.items() if code not in self.known]
        missing = f", but not {others}, which this model lacks" if others else ""
        return super().expected(coded) + missing


@dataclass(frozen=True)
class Seed:
    """An input that seeds a stochastic solver.

    Each run gets its own whole number, from 1 to 9,999,999, which follows from the campaign's seed.
    It is recorded with the run, and is not modelled. A campaign that has one is `noisy`.

    Example:
        >>> design = tg.SequentialDesign({"T": (0.4, 2), "seed": tg.Seed()})
        >>> len({row["seed"] for row in design.suggest(3)})
        3
    """


@dataclass(frozen=True)
class Constant:
    """A value that every run is given. Users write it bare."""

    value: Level

    def __str__(self) -> str:
        return f"= {self.value!r}"

    def agrees(self, value: Any) -> bool:
        """Returns whether a value equals the constant, to the float32 precision of some frames."""
        if isinstance(self.value, float):
            return math.isclose(as_number(value), self.value, rel_tol=1e-6)
        value = plain(value)
        return value == self.value or (self.value is None and value != value)

    def expected(self, coded: bool = False) -> str:
        return f"{self.value!r}, being a constant"


Field = Real | Choice


def uncertain(distribution: Distribution, log: bool = False) -> Real:
    """Returns the input that has this distribution."""
    return (Count if distribution.is_discrete else Real)(*distribution.box, log, distribution)


def as_given(field: Field | Constant) -> Any:
    """Returns an input as a user writes it, which leaves out any log scale."""
    if isinstance(field, Real) and field.distribution:
        return field.distribution.frozen
    if isinstance(field, Count):
        return Integer(int(field.lower), int(field.upper))
    if isinstance(field, Real):
        return field.lower, field.upper
    return field.value if isinstance(field, Constant) else field


def is_level(value: Any) -> bool:
    """Returns whether a value can be a category: text, a finite number, a boolean or `None`."""
    finite = isinstance(value, float) and math.isfinite(value)
    return finite or value is None or isinstance(value, str | int)


def levels_of(field: Field | Constant | None) -> Sequence[Level]:
    """Returns the levels of a choice, or the one value of a constant. Other inputs have none."""
    if isinstance(field, Choice):
        return field.levels
    return [field.value] if isinstance(field, Constant) else []
