"""The choices that define a campaign, as they are stored."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torchgradent._checks import check_choice, check_count, check_probability
from torchgradent.design.record import Point

STRATEGIES = ("default", "paper", "alm", "mice", "vigf", "alc", "custom")
MODELS = ("deep", "stationary")


@dataclass(frozen=True)
class Settings:
    """`SequentialDesign` describes these. A function can't be stored, so it leaves a mark:
    the strategy `"custom"`, or `constrained`."""

    seed: int = 0
    strategy: str = "default"
    model: str = "deep"
    threshold: float | None = None
    delta: float = 0.75
    num_initial: int | None = None
    num_candidates: int | None = None
    constrained: bool = False
    pool: tuple[Point, ...] | None = None

    def __post_init__(self) -> None:
        check_choice(self.strategy, "strategy", STRATEGIES)
        check_choice(self.model, "model", MODELS)
        # NumPy's numbers are accepted, and JSON does not know them.
        for name, least in (("seed", 0), ("num_initial", 1), ("num_candidates", 2)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_count(value, name, least))
        if self.threshold is not None:
            if not 0 < self.threshold < math.inf:
                raise ValueError(f"Expected a positive `threshold`, but got {self.threshold}.")
            object.__setattr__(self, "threshold", float(self.threshold))
        object.__setattr__(self, "delta", check_probability(self.delta, "delta"))

    @property
    def preset(self) -> str:
        return "paper" if self.strategy == "paper" else "default"

    def initial(self, d: int) -> int:
        return self.num_initial or 5 * d
