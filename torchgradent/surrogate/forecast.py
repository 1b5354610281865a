"""What the emulator expects of a goal at any setting: its objective, and whether it is safe."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.special import log_ndtr, ndtri

from torchgradent._limits import MAX_HIDDEN_WIDTH
from torchgradent.campaign.goal import Goal
from torchgradent.emulators.base import Emulator
from torchgradent.maths.distances import distance_to
from torchgradent.maths.random import sobol
from torchgradent.space.units import from_gaussian
from torchgradent.surrogate.detail import MOST_RUNS, Detail
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.plateau import Side

# A setting is safe if, with this probability, the constraints are met and the solver works.
SAFE = 0.95
# Away from the runs, a switch can be too sure of where a cliff is. So an answer allows for an
# error in the cliff's position, whose standard deviation is this share of the distance to the
# nearest run.
DRIFT = 0.15


class Scenarios(NamedTuple):
    """The predictions for a goal at `m` points, in each of `k` scenarios.

    The objective is on the scale on which it is Gaussian, and is signed so that more is better.
    """

    gain: Tensor  # k x m
    sd: Tensor  # k x m
    margins: Tensor  # k x m x c: the standard deviations by which each constraint is met

    def log_met(self, optimism: float = 0.0) -> Tensor:
        return log_ndtr(self.margins + optimism).sum(-1)


class Errors(NamedTuple):
    """A weighted sample of the errors in setting the inputs.

    If `allows_for_drift` is set, the errors are widened by `DRIFT`.
    """

    offsets: Tensor  # j x d
    weights: Tensor  # j
    allows_for_drift: bool = False


class GoalForecast:
    """Predicts a goal's objective and constraints at any setting.

    Its tensors are on the CPU, and its points are in the user's units.

    At a jump the prediction has two peaks, and the Gaussian with its moments promises more than
    either side gives. So the forecast uses the emulator's `scenarios`, each of which fixes the
    position of the cliff. Outputs that share the cliff then cross it together.
    """

    def __init__(
        self, fitted: FittedCampaign, goal: Goal, count: int, generator: Generator
    ) -> None:
        record, surrogate = fitted.record, fitted.surrogate
        self.goal = goal
        self.space = record.space
        self.fitted = fitted
        limits: list[tuple[int, float, float]] = []
        # The sign and the emulator of each limit that lies on a plateau.
        self._plateaus: list[tuple[float, Side]] = []
        for quantity, bound in goal.limits:
            among = quantity.among(surrogate.columns)
            emulator, level = fitted.threshold(among, bound, -quantity.sign)
            if isinstance(emulator, Side):
                self._plateaus.append((quantity.sign, emulator))
            else:
                limits += [(column, quantity.sign, level) for column in among]
        own = [goal.objective_column(surrogate.columns), *(limit[0] for limit in limits)]
        columns = sorted({*own})
        whole = surrogate.emulator.select(columns)
        self.emulator, self._order = whole.gaussian().thinned(), [*map(columns.index, own)]
        self.log = whole.log[self._order[0]].cpu()
        self._signs, self._bounds = self.space.bounds.new_tensor([*limits, (0, 0, 0)])[:-1, 1:].T
        half = ndtri(sobol(count // 2, MAX_HIDDEN_WIDTH, generator))
        self.deviates = torch.cat([half, -half]).to(surrogate.device)
        self.prob_failure = partial(fitted.prob_failure, outputs=goal.names)
        self._runs, self.detail = self.space.to_unit(record.inputs("ok", "failed")), None
        if not fitted.campaign.settings.noisy:
            log = whole.log[self._order].cpu()
            X, Y = record.inputs("ok"), record.table([*record.lengths])[:, own]
            X, Y = X[-MOST_RUNS:], Y[-MOST_RUNS:]
            mean, variance = self._scenarios(X)
            self.detail = Detail(self.space.to_unit(X), Y.log().where(log, Y) - mean, variance)

    @property
    def objective(self) -> Emulator:
        """The emulator of the objective alone."""
        return self.emulator.select(self._order[:1])

    def _scenarios(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.emulator.scenarios(X.to(self.deviates.device), self.deviates)
        return mean[..., self._order].cpu(), variance[..., self._order].cpu()

    def at(self, X: Tensor) -> Scenarios:
        mean, variance = self._scenarios(X)
        if self.detail is not None:
            mean, variance = self.detail.added(self.space.to_unit(X), mean, variance)
        sd = variance.clamp(min=1e-300).sqrt()
        margins = self._signs * (mean[..., 1:] - self._bounds) / sd[..., 1:]
        for sign, side in self._plateaus:
            margin = sign * side.moments(X.to(self.deviates.device))[0].cpu()
            margins = torch.cat([margins, margin.expand(len(mean), -1, -1)], -1)
        gain = self.goal.objective.sign * mean[..., 0]
        return Scenarios(gain, sd[..., 0], margins.clamp(-1e6, 1e6))

    def in_user_units(self, gain: Tensor) -> Tensor:
        """Converts gains to the user's units, keeping the sign that makes more better."""
        sign = self.goal.objective.sign
        return sign * from_gaussian(sign * gain, self.log)

    def errors(self, count: int, generator: Generator) -> Errors:
        """Draws an importance sample of input errors, widened since their tails decide safety."""
        tolerances = self.goal.tolerances
        white = ndtri(sobol(count, len(tolerances), generator))
        Z = (1 + 0.6 / len(tolerances) ** 0.5) * white
        offsets = Z.new_zeros(count, self.space.dim)
        offsets[:, [*map(self.space.index, tolerances)]] = Z * Z.new_tensor([*tolerances.values()])
        return Errors(offsets, ((white.square() - Z.square()).sum(-1) / 2).softmax(0))

    def landings(self, X: Tensor, errors: Errors) -> Tensor:
        """Returns the `m x j x d` points where `m x d` settings may land, even outside the box."""
        floors = [field.lower / 10 if field.log else -torch.inf for field in self.space.fields]
        offsets = errors.offsets
        if errors.allows_for_drift:
            toleranced = [*map(self.space.index, self.goal.tolerances)]
            sd = X.new_tensor([*self.goal.tolerances.values()])
            sd = (sd / self.space.unit_lengths(X)[..., toleranced]).square().mean(-1).sqrt()
            drift = DRIFT * distance_to(self.space.to_unit(X), self._runs)
            offsets = offsets * (1 + (drift / sd).square()).sqrt()[:, None, None]
        return (X[:, None] + offsets).clamp(min=X.new_tensor(floors))

    def under(self, errors: Errors, X: Tensor, optimism: float = 0.0) -> tuple[Tensor, Tensor]:
        """Returns the mean objective and the probability of being safe under the input `errors`.

        Each is `k x m`. The objective is in the user's units, and is averaged where the solver
        works. Every prediction is made better by `optimism` standard deviations.
        """
        shape, points = (len(X), len(errors.weights)), self.landings(X, errors).flatten(0, 1)
        works = self.fitted.prob_usable(points, self.goal.names, optimism)
        scenarios, weights = self.at(points), errors.weights * works.view(shape)
        gains = self.in_user_units(scenarios.gain + optimism * scenarios.sd).unflatten(1, shape)
        met = scenarios.log_met(optimism).exp().unflatten(1, shape)
        return (gains * weights).sum(-1) / weights.sum(-1).clamp(min=1e-300), (met * weights).sum(
            -1
        )


def merit(gain: Tensor, safety: Tensor) -> Tensor:
    """Ranks safe settings by their gain, and after them the others by their safety."""
    return gain.asinh().where(safety >= SAFE, 1e3 * (safety.clamp(min=1e-300).log() - 1))
