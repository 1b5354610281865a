"""Linked GPs in which a hidden node may be a true jump."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import log_ndtr

from torchgradent._internals import is_traced
from torchgradent.emulators.base import Effort, Pair, Peaks
from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.maths import linked
from torchgradent.maths.kernels import exponents
from torchgradent.maths.linked_gradient import gradient_mean
from torchgradent.maths.moments import Moments, Spread, outer, outer_like
from torchgradent.maths.saturation import JUMP, side, step_coefficients
from torchgradent.maths.tiles import in_a_tile, in_tiles

# A point this near a run, in the unit cube, is taken to be on that run's side.
REACH = 1e-5
# Mehler's series for a jump has this many terms, and one of a high power that stands for the rest.
TERMS, LAST_POWER = 7, 32


@dataclass(frozen=True)
class JumpEmulator(LinkedEmulator):
    """A mixture of linked GPs, each of which has at most one jump.

    The linked formulas put a jump on its likelier side. Here they are applied to the other side
    too, and the two are mixed by their probabilities, which is exact.
    """

    @property
    def is_jump(self) -> Tensor:
        """Marks the `s x p` nodes that are jumps."""
        assert self.switch is not None
        return self.switch == JUMP

    @property
    def has_jump(self) -> bool:
        return bool(self.is_jump.any())

    def doubt_of_side(self, X: Tensor) -> Tensor:
        """Returns a factor on a jump's variance at `m x d` points: 0 at a run, and otherwise 1.

        The sites' Gaussian leaves some doubt of a side even at a run, where there is none.
        """
        nodes = self.first[0]
        rate = (nodes.lengthscale[0, 0] / self.width).where(self.width < 1e300, 0.0)
        runs = nodes.Z[0, 0] * rate

        def nearest(tile: Tensor) -> Tensor:
            return exponents((tile - nodes.origin) / self.width, runs).amax(-1)

        found = nearest(X) if is_traced() else in_tiles(nearest, X, in_a_tile(len(runs), X.device))
        return (found * (-2 / REACH**2)).clamp(max=1.0)

    def hidden(self, X: Tensor, gradient: Spread | None = None) -> Moments:
        doubt = self.doubt_of_side(X)
        found = super().hidden(X, gradient)
        return found._replace(variance=found.variance * doubt.where(self.is_jump[..., None], 1.0))

    def _other_side(self, mean: Tensor) -> Tensor:
        """Moves the last layer's `s x m x k` inputs to the other side of the jump."""
        flips = pad(self.is_jump.to(mean), (0, mean.shape[-1] - self._p))
        return mean * (1 - 2 * flips[:, None])

    def _crossing(self, hidden: Moments) -> Tensor:
        """Returns each node's probability of being on its less likely side: `s x p x m`."""
        z = hidden.mean.abs() * (2 * hidden.variance).rsqrt()
        return (1 - z.erf()) * self.is_jump[..., None] / 2

    def _sides(self, X: Tensor, hidden: Moments, effort: Effort) -> list[Pair]:
        """Returns the `components` on the likelier side, and then on the other."""
        mean, v, _ = self._inputs(X, hidden)
        return [self._linked(at, v, effort) for at in (mean, self._other_side(mean))]

    def _peaks(self, X: Tensor, effort: Effort) -> Peaks:
        hidden = self.hidden(X)
        sides = zip(*self._sides(X, hidden, effort), strict=True)
        mean, variance = (torch.cat(both, 1).permute(1, 2, 0) for both in sides)
        # Without a jump both sides are the same, and each has half of the weight.
        z = (hidden.mean.abs() * hidden.variance.rsqrt() * self.is_jump[..., None]).sum(1)
        log_weights = log_ndtr(torch.cat([z, -z]))[..., None] - math.log(self.mixture_size)
        gain = self.gain.T.repeat(2, 1)[:, None]
        return Peaks(log_weights, self.centre + gain * mean, gain**2 * variance + self.unresolved)

    def _components(self, X: Tensor, hidden: Moments, effort: Effort) -> Pair:
        near, far = self._sides(X, hidden, effort)
        chance = self._crossing(hidden).sum(1)
        leap = far[0] - near[0]
        variance = near[1] + chance * (far[1] - near[1] + (1 - chance) * leap.square())
        return near[0] + chance * leap, variance

    def _mean_and_leaps(self, hidden: Moments, mean: Tensor, v: Tensor) -> Pair:
        near, far = (
            linked.mean_value(self.last, at, v)[0] for at in (mean, self._other_side(mean))
        )
        chance = self._crossing(hidden)
        rise = (near - far)[:, None] * side(hidden.mean)
        z = hidden.mean * hidden.variance.rsqrt()
        terms = step_coefficients(z, TERMS) * self.is_jump[..., None]
        rest = (chance * (1 - chance) - terms.square().sum(0)).clamp(min=1e-300).sqrt()
        return near.lerp(far, chance.sum(1)), (rise * torch.cat([terms, rest[None]])).sum(2)

    def _across_jumps(self, rho: Tensor, leaps1: Tensor, leaps2: Tensor) -> Tensor:
        # Each imputation has at most one jump, and no leaps if it has none.
        imputations = torch.arange(self.mixture_size, device=rho.device)
        rho = rho[self.is_jump.long().argmax(1), imputations]
        total = outer(leaps1[-1], leaps2[-1]) * rho ** (LAST_POWER - TERMS)
        for left, right in zip(leaps1[:-1].flip(0), leaps2[:-1].flip(0), strict=True):
            total = total.addcmul_(left[..., None], right[..., None, :]) * rho
        return total

    def _slopes(self, hidden: Moments, inputs: Moments, spread: Spread) -> Pair:
        """Returns the gradient of each imputation's mean, and the true gradient's spread about it.

        The mean rises steeply where the jump may lie. The true gradient is that of one side or the
        other, so all of that rise counts as error. Beside it, the difference between the two sides'
        own covariances is slight, so unless the `spread` is exact the likelier side's serves both.
        """
        assert hidden.slopes is not None
        other = inputs._replace(mean=self._other_side(inputs.mean))
        near = super()._slopes(hidden, inputs, spread)
        if spread is Spread.EXACT:
            far = super()._slopes(hidden, other, spread)
        else:
            assert other.slopes is not None
            far = gradient_mean(self.last, other.mean, other.variance, other.slopes), near[1]
        values = [linked.mean_value(self.last, at.mean, at.variance)[0] for at in (inputs, other)]
        sd = hidden.variance.sqrt()[..., None]
        z = hidden.mean[..., None] / sd
        z_slope = (hidden.slopes.mean - z * hidden.slopes.variance_gradient / (2 * sd)) / sd
        density = step_coefficients(z, 1)[0] * self.is_jump[..., None, None]
        rise = (values[0] - values[1])[..., None] * (side(z) * density * z_slope).sum(1)
        chance = self._crossing(hidden).sum(1)[..., None]
        apart = (chance * (1 - chance))[..., None] * outer_like(near[1], far[0] - near[0])
        covariance = near[1].lerp(far[1], chance[..., None]) + apart + outer_like(near[1], rise)
        return near[0].lerp(far[0], chance) + rise, covariance
