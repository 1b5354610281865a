"""The distribution of an uncertain input: one of SciPy's, held by its name and parameters.

The command line reads this module before anything heavy is imported.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from torchgradent._values import as_number

# The box of such an input leaves out this much of each tail: 5.6 standard deviations of a normal.
TAIL = 1e-8


@dataclass(frozen=True)
class Distribution:
    """A SciPy distribution, held by its name and parameters.

    The `parameters` are in SciPy's order: any shapes, `loc`, and `scale` if it is continuous.
    """

    name: str
    parameters: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{value:.12g}' for value in self.parameters)})"

    @classmethod
    def named(cls, name: str, given: Sequence[Any], /, **by_name: Any) -> Distribution:
        """Returns the distribution `scipy.stats.<name>(*given, **by_name)`, after checking it."""
        if name not in family_names():
            raise ValueError(f"SciPy has no distribution of one variable called {name!r}")
        if name == "poisson_binom":
            raise ValueError(f"{name} is not supported, since its parameter is a list")
        family = _family(name)
        shapes = family.shapes.replace(",", " ").split() if family.shapes else []
        defaults = {"loc": 0.0} if hasattr(family, "pmf") else {"loc": 0.0, "scale": 1.0}
        names = [*shapes, *defaults]
        values = defaults | dict(zip(names, given, strict=False)) | by_name
        if len(given) > len(names) or {*values} != {*names}:
            raise ValueError(f"{name} takes the parameters {', '.join(names)}")
        found = cls(name, tuple(as_number(values[key]) for key in names))
        if any(map(math.isnan, found.parameters)):
            raise ValueError(f"each parameter of {name} must be one number")
        lower, upper = found.box
        if not -math.inf < lower < upper < math.inf:
            raise ValueError(f"{found} is no distribution of one number that varies")
        if found.is_discrete and not lower.is_integer():
            raise ValueError(f"{found} is discrete, so it is a count, and its `loc` must be whole")
        return found

    @classmethod
    def of(cls, frozen: Any, name: str) -> Distribution:
        """Converts a frozen SciPy distribution. `name` is the input's, for error messages."""
        family = getattr(frozen, "dist", None)
        own = getattr(family, "name", None)
        if own not in family_names() or type(family) is not type(_family(own)):
            raise ValueError(
                f"Expected the distribution of {name!r} to be one of SciPy's own, frozen, such as "
                f"scipy.stats.norm(10, 2), but got {frozen!r:.80}. It is stored by its name and "
                "parameters. For any other, give a range, and pass draws as `samples`."
            )
        if getattr(frozen, "parameterization", "S1") != "S1":
            raise ValueError(f"Expected the {own} distribution of {name!r} in the form S1.")
        try:
            return cls.named(own, frozen.args, **frozen.kwds)
        except ValueError as error:
            raise ValueError(f"The distribution of {name!r} can't be used: {error}.") from None

    @property
    def frozen(self) -> Any:
        return _frozen(self)

    @property
    def is_discrete(self) -> bool:
        return hasattr(self.frozen, "pmf")

    @cached_property
    def box(self) -> tuple[float, float]:
        """The range that holds all of the distribution but its tails.

        It is the whole support if that is bounded, and the tails are next to no part of its length.
        """
        import numpy as np

        # Stored models depend on the last digits of the box, so SciPy's own search comes first.
        quantiles = self.quantiles if self.is_discrete else self.frozen.ppf
        fractions = [TAIL, 0.25, 0.75, 1 - TAIL]
        with np.errstate(all="ignore"):
            try:
                lower, first, third, upper = quantiles(fractions).tolist()
            except ValueError:
                lower, first, third, upper = self.quantiles(fractions).tolist()
            start, end = map(float, self.frozen.support())
        is_whole = max(lower - start, end - upper) < 1e-2 * (third - first)
        return (start, end) if is_whole else (lower, upper)

    def quantiles(self, fractions: Any) -> Any:
        """Returns the quantiles of an array of probabilities, quickly for every family."""
        from torchgradent.space.quantiles import quantile_function

        return quantile_function(self.frozen)(fractions)

    def share_outside(self, lower: float, upper: float) -> float:
        tails = self.frozen.cdf(lower - self.is_discrete), self.frozen.sf(upper)
        return float(sum(tail.clip(0, 1) for tail in tails))  # Those of `vonmises` wind on.

    def widened(self, fractions: Any, factor: float, log: bool) -> Any:
        """Returns quantiles, within the box, of the density raised to the power `1 / factor^2`.

        That power widens a normal distribution by the factor, and leaves a uniform one as it is.
        """
        import numpy as np

        places, cumulative = _widened(self, factor, log)
        values = np.interp(fractions, cumulative, places)
        return np.exp(values) if log else values


def is_distribution(value: Any) -> bool:
    """Returns whether a value is meant as a distribution, from whichever library."""
    return any(hasattr(value, method) for method in ("rvs", "icdf"))


@lru_cache(1)
def family_names() -> frozenset[str]:
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    return frozenset(name for name, value in vars(stats).items() if isinstance(value, kinds))


def _family(name: str) -> Any:
    from scipy import stats

    return getattr(stats, name)


@lru_cache(256)
def _frozen(distribution: Distribution) -> Any:
    return _family(distribution.name)(*distribution.parameters)


@lru_cache(256)
def _widened(distribution: Distribution, factor: float, log: bool) -> tuple[Any, Any]:
    """Returns a grid of values, as logarithms if `log`, and the widened CDF at each."""
    import numpy as np
    from scipy.special import ndtr, ndtri

    fractions = ndtr(np.linspace(ndtri(TAIL), -ndtri(TAIL), 257))
    places = distribution.quantiles(fractions)
    places = np.log(places) if log else places
    power = factor**-2
    masses = np.diff(fractions) ** power * np.diff(places).clip(min=0.0) ** (1 - power)
    return places, np.r_[0.0, masses.cumsum()] / masses.sum()
