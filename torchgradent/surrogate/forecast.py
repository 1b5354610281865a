"""What the emulator expects of a goal at any point: its objectives, and its constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.special import log_ndtr, ndtri

from torchgradent._limits import MAX_HIDDEN_WIDTH
from torchgradent.campaign.goal import Limit, Quantity, one_value
from torchgradent.emulators.base import Emulator, Pair
from torchgradent.maths.random import sobol
from torchgradent.maths.tiles import in_a_block
from torchgradent.surrogate.detail import MOST_RUNS, Detail
from torchgradent.surrogate.fitted import FittedCampaign
from torchgradent.surrogate.plateau import Side

# In each scenario, a formula is applied to this many draws of its outputs.
DRAWS = 16
# A margin of this many standard deviations stands for certainty.
CERTAIN = 1e6


class Scenarios(NamedTuple):
    """The predictions for a goal at `m` points, in each of `k` scenarios.

    An objective is signed so that more is better, and is NaN where it has no value. One that is an
    output is on the scale on which that is Gaussian.
    """

    gain: Tensor  # k x m x o
    sd: Tensor  # k x m x o
    margins: Tensor  # k x m x c: the standard deviations by which each constraint is met

    def log_met(self, optimism: float = 0.0) -> Tensor:
        return log_ndtr(self.margins + optimism).sum(-1)


class Forecast:
    """Predicts some objectives and constraints. Its tensors are on the CPU, in the user's units.

    At a jump the prediction has two peaks, and the Gaussian with its moments promises more than
    either side gives. So the forecast uses `count` of the emulator's `scenarios`, each of which
    fixes the position of the cliff. Outputs that share the cliff then cross it together.

    The emulator's doubt is scaled by `caution`.
    """

    def __init__(
        self,
        fitted: FittedCampaign,
        objectives: Sequence[Quantity],
        limits: Sequence[Limit],
        count: int,
        generator: Generator,
        caution: float = 1.0,
    ) -> None:
        self.fitted, self.space = fitted, fitted.space
        self.objectives, self.limits, self.caution = objectives, limits, caution
        record, surrogate = fitted.record, fitted.surrogate
        quantities = [*objectives, *(limit.quantity for limit in limits)]
        among = {k: k.among(surrogate.columns) for own in quantities for k in own.outputs}
        self._is_exact = not among
        columns = sorted({j for own in among.values() for j in own}) or [0]
        self._places = {leaf: [*map(columns.index, own)] for leaf, own in among.items()}
        self._warps = {k: surrogate.units.select(own).warp.cpu() for k, own in among.items()}
        self._thresholds = {
            limit: fitted.threshold(among[leaf], limit.bound, -limit.quantity.sign)
            for limit in limits
            if (leaf := limit.quantity.plain)
        }
        whole = surrogate.emulator.select(columns)
        self.emulator = whole.gaussian().thinned()
        half = caution * ndtri(sobol(count // 2, MAX_HIDDEN_WIDTH, generator))
        self.deviates = torch.cat([half, -half]).to(surrogate.device)
        self._errors = _errors(count, surrogate.columns, columns)
        self.detail = None
        if not fitted.campaign.settings.noisy and not self._is_exact:
            X = record.inputs("ok")[-MOST_RUNS:]
            Y = record.table([*record.lengths])[-MOST_RUNS:, columns]
            mean, variance = self._scenarios(X)
            residuals = whole.warp.cpu().to_gaussian(Y) - mean
            self.detail = Detail(self.space.to_unit(X), residuals, variance)

    @property
    def leading(self) -> Emulator:
        """The emulator of the first output that is used, which stands for them all."""
        return self.emulator.select(next(iter(self._places.values()), [0])[:1])

    def _scenarios(self, X: Tensor) -> Pair:
        if self._is_exact:
            return 2 * (X.new_zeros(len(self.deviates), len(X), 1),)
        mean, variance = self.emulator.scenarios(X.to(self.deviates.device), self.deviates)
        return mean.cpu(), variance.cpu()

    def at(self, X: Tensor) -> Scenarios:
        tiles = X.split(in_a_block(self._errors.numel(), X.device))
        return Scenarios(*(torch.cat(own, 1) for own in zip(*map(self._at, tiles), strict=True)))

    def _at(self, X: Tensor) -> Scenarios:
        mean, variance = self._scenarios(X)
        if self.detail is not None:
            mean, variance = self.detail.added(self.space.to_unit(X), mean, variance)
        sd = self.caution * variance.clamp(min=1e-300).sqrt()
        gains = [self._gain(own, X, mean, sd) for own in self.objectives]
        margins = [self._margins(limit, X, mean, sd) for limit in self.limits]
        parts = [gain for gain, _ in gains], [own for _, own in gains], margins
        gain, sd, margin = (torch.cat([mean[..., :0], *own], -1) for own in parts)
        return Scenarios(gain, sd.clamp(min=1e-150), margin.clamp(-CERTAIN, CERTAIN))

    def _draws(self, quantity: Quantity, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """Returns `DRAWS x k x m x l` values of a formula. With no output in it, there is one."""
        outputs = {
            leaf: self._warps[leaf].from_gaussian(mean[..., j] + sd[..., j] * self._errors[..., j])
            for leaf, j in self._places.items()
            if leaf in quantity.outputs
        }
        values = quantity.values(self.space, X, outputs)
        return values if outputs else values.expand(1, len(mean), -1, -1)

    def draws(self, quantity: Quantity, X: Tensor) -> Tensor:
        """Returns `n x m x l` draws of a quantity at `m x d` points, over all the scenarios."""
        mean, variance = self._scenarios(X)
        return self._draws(quantity, X, mean, variance.sqrt()).flatten(0, 1)

    def _gain(self, objective: Quantity, X: Tensor, mean: Tensor, sd: Tensor) -> Pair:
        if leaf := objective.plain:
            mean, sd = (own[..., self._places[leaf]] for own in (mean, sd))
        else:
            mean, sd = _centre_and_sd(self._draws(objective, X, mean, sd))
        return objective.sign * one_value(objective, mean), sd

    def _margins(self, limit: Limit, X: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        sign, leaf = limit.quantity.sign, limit.quantity.plain
        if leaf is None:
            return _probit(limit.margins(self._draws(limit.quantity, X, mean, sd)))[..., None]
        emulator, level = self._thresholds[limit]
        if isinstance(emulator, Side):
            margin = sign * emulator.moments(X.to(self.deviates.device))[0].cpu() / self.caution
            return margin.expand(len(mean), -1, -1)
        return sign * (mean[..., self._places[leaf]] - level) / sd[..., self._places[leaf]]

    def in_user_units(self, gain: Tensor) -> Tensor:
        """Converts `... x o` gains to the user's units, keeping the signs that make more better."""
        return self._warped(gain, "from_gaussian")

    def on_own_scale(self, gain: Tensor) -> Tensor:
        """Undoes `in_user_units`."""
        return self._warped(gain, "to_gaussian")

    def _warped(self, gain: Tensor, way: str) -> Tensor:
        columns = [
            own.sign * getattr(self._warps[own.plain], way)(own.sign * part) if own.plain else part
            for own, part in zip(self.objectives, gain.split(1, -1), strict=True)
        ]
        return torch.cat(columns, -1)


@torch.no_grad()
def band_of(fitted: FittedCampaign, quantity: Quantity, X: Tensor) -> np.ndarray:
    """Returns a quantity's median and the ends of its 95% interval at `m x d` points: `3 x m`.

    Of a curve, they are those of its worst value.
    """
    if leaf := quantity.plain:
        own = fitted.predict(X)[leaf.name]
        fields = np.stack([own.mean, own.lower, own.upper]).reshape(3, len(X), -1)
        worst = (quantity.sign * fields[0]).argmin(-1) if leaf.position is None else leaf.position
        return fields[:, np.arange(len(X)), worst]
    forecast = Forecast(fitted, [quantity], (), 16, Generator("cpu").manual_seed(0))
    worst_draws = quantity.sign * (quantity.sign * forecast.draws(quantity, X)).amin(-1)
    return np.quantile(worst_draws.numpy(), [0.5, 0.025, 0.975], axis=0)


def _errors(count: int, outputs: dict[str, range], columns: list[int]) -> Tensor:
    """Returns standard normal errors of the `columns`, in opposite pairs: `DRAWS x count x 1 x c`.

    Those of different outputs are independent. Those of a curve are alike at nearby values, and
    independent at its two ends.
    """
    used = [own for own in outputs.values() if any(j in own for j in columns)]
    Z = ndtri(sobol(count * DRAWS // 2, 2 * len(used), Generator("cpu").manual_seed(0)))
    parts = []
    for own, (first, second) in zip(used, Z.T.view(len(used), 2, -1, 1), strict=True):
        places = Z.new_tensor([j - own.start for j in columns if j in own])
        angles = math.pi / 2 * places / max(len(own) - 1, 1)
        parts.append(first * angles.cos() + second * angles.sin())
    half = torch.cat(parts, 1).view(count, DRAWS // 2, 1, -1).transpose(0, 1)
    return torch.cat([half, -half])


def _centre_and_sd(draws: Tensor) -> Pair:
    """Returns the Gaussian with the median and the central two thirds of the `draws`.

    Their moments would be swamped by a ratio's rare draws near a pole.
    """
    if len(draws) == 1:
        return draws[0], torch.zeros_like(draws[0])
    if (is_missing := draws.isnan()).any():
        draws = draws.where(~is_missing, draws.nanmedian(0).values)
    ranked = draws.sort(0).values
    sd = (ranked[-1 - DRAWS // 6] - ranked[DRAWS // 6]) / 2
    return ranked[DRAWS // 2 - 1 : DRAWS // 2 + 1].mean(0), sd


def _probit(margins: Tensor) -> Tensor:
    """Returns the probit of the chance that a margin is at least 0, from draws of it.

    Where the draws all agree, it is carried on as if they were Gaussian.
    """
    share = (margins >= 0).double().mean(0)
    centre, sd = _centre_and_sd(margins)
    beyond = (centre.abs() / sd).nan_to_num(CERTAIN).clamp(min=2.0)
    return ndtri(share).clamp(-beyond, beyond)
