"""A mixture of linked GPs: the one prediction path of `SingleTaskDeepGP` and `LinkedGP`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgradent._internals import is_traced
from torchgradent.emulators.base import Effort, Emulator, Pair
from torchgradent.maths import linked, linked_gradient
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.expectations import hermite_remainder
from torchgradent.maths.kernels import exponents
from torchgradent.maths.moments import Moments, Slopes, Spread, combine, mix, outer
from torchgradent.maths.saturation import activate, activated_moments
from torchgradent.maths.tiles import in_a_block

# A series for the variance is accepted once its remainder is this small a part of it.
TOLERANCE = 1e-3
# A series for a covariance stops once its remainder is this small a part of every variance.
NEGLIGIBLE = 1e-5
# A series with more terms than this costs as much as J itself.
MAX_TERMS = 40


@dataclass(frozen=True)
class LinkedEmulator(Emulator):
    """An equal mixture of `s` linked GPs, each with `p` hidden nodes.

    Attributes:
        first: The hidden nodes, in groups of batch shape `c x p_j` that share their runs.
            Each has `s / c` sets of outputs: the draws from one chain share its kernel.
        last: The last layer, of batch shape `s`. Its first `p` inputs are the hidden nodes.
            If it has more, they are the model's own inputs. It has a set of outputs for each
            output of the model.
        centre, gain: Output `j` of imputation `i` is `centre[j] + gain[j, i] * last`. So outputs
            share one factorisation, and each has a variance of its own.
        switch: The `s x p` kinds of the nodes' activations, or `None`. The last layer
            takes such a node to be the Gaussian with the same moments.
        unresolved: `o` variances added to every prediction: the nugget, as in Equation 2.2.
    """

    first: tuple[ConditionedGP, ...]
    last: ConditionedGP
    centre: Tensor
    gain: Tensor
    unresolved: Tensor
    switch: Tensor | None = None

    @property
    def mixture_size(self) -> int:
        return len(self.last.Z)

    def select(self, outputs: Sequence[int]) -> Emulator:
        chosen = list(outputs)
        if chosen == list(range(len(self.centre))):
            return self
        return replace(
            self,
            train_Y=None if self.train_Y is None else self.train_Y[:, chosen],
            last=replace(self.last, residual=self.last.residual[..., chosen]),
            **{k: getattr(self, k)[chosen] for k in ("noise", "centre", "gain", "unresolved")},
        )

    def thinned(self, chain: int | None = None) -> Emulator:
        if self.mixture_size == 1:
            return self
        kept = slice(len(self.first[0].Z)) if chain is None else slice(chain, chain + 1)
        first = (group.take(kept) if chain is not None else group for group in self.first)
        return replace(
            self,
            first=tuple(replace(group, residual=group.residual[..., :1]) for group in first),
            last=self.last.take(kept),
            gain=self.gain[:, kept],
            switch=None if self.switch is None else self.switch[kept],
        )

    @property
    def _p(self) -> int:
        return sum(group.Z.shape[1] for group in self.first)

    def hidden(self, X: Tensor, gradient: Spread | None = None) -> Moments:
        """Returns the moments of the hidden nodes, before their activations: `s x p x m`."""
        groups = []
        for group in self.first:
            mean, variance, slopes = group.moments(X, gradient)
            if slopes is not None:
                slopes = Slopes(slopes.mean.flatten(0, 1), *map(self._for_each_draw, slopes[1:]))
            groups.append(Moments(mean.flatten(0, 1), self._for_each_draw(variance), slopes))
        return combine(lambda *parts: torch.cat(parts, 1), *groups)

    def _for_each_draw(self, shared: Tensor) -> Tensor:
        """Repeats what the draws from a chain share: from `c x ...` to `s x ...`."""
        return shared.expand(self.mixture_size // len(shared), *shared.shape).flatten(0, 1)

    def _inputs(self, X: Tensor, hidden: Moments) -> Moments:
        """Returns the moments of the last layer's inputs, in its lengthscales: `s x m x k`."""
        if self.switch is not None:
            hidden = activated_moments(hidden, self.switch)
        mean, variance, slopes = combine(lambda field: field.transpose(1, 2), hidden)
        s, m, p = mean.shape
        d = X.shape[-1]
        connected = self.last.Z.shape[-1] > p
        rate = 1 / self.last.lengthscale[..., None]
        if connected:
            mean = torch.cat([mean.mT, X.T.expand(s, d, m)], 1).mT
        if slopes is not None:
            identity = torch.eye(d, dtype=X.dtype, device=X.device).expand(s, m, d, d)
            slopes = Slopes(
                (torch.cat([slopes.mean, identity], 2) if connected else slopes.mean) * rate,
                slopes.variance_gradient * rate[:, :, :p].square(),
                slopes.covariance * rate[:, :, :p, None].square(),
            )
        return Moments(self.last.scaled(mean), variance * rate[:, :, :p, 0].square(), slopes)

    def _orders(self, *orders: int) -> list[int]:
        """Returns the `orders` whose series have few enough terms. Order 1 always counts."""
        return [k for k in orders if k == 1 or math.comb(self._p + k, k) <= MAX_TERMS]

    def components(self, X: Tensor, effort: Effort = Effort.FULL) -> Pair:
        """Returns the last layer's means and variances at `m x d` points: `o x s x m` each."""
        return self._components(X, self.hidden(X), effort)

    def _components(self, X: Tensor, hidden: Moments, effort: Effort) -> Pair:
        mean, v, _ = self._inputs(X, hidden)
        return self._linked(mean, v, effort)

    def _linked(self, mean: Tensor, v: Tensor, effort: Effort) -> Pair:
        """Returns the `components` for inputs of the last layer with these moments.

        Most points have nearly certain hidden values, where two terms of the series settle the
        variance. Only the points that need it go on to longer series, and at last to J itself.
        """
        g = self.last
        if effort is Effort.NONE:
            value = linked.mean_value(g, mean, v)
            return value, torch.zeros_like(value)
        if effort is Effort.ROUGH:
            return linked.rough_moments(g, mean, v)
        orders = self._orders(1, 3, 7)
        value, variance = linked.series_moments(g, mean, v, orders[0])
        unsettled = torch.ones_like(variance, dtype=torch.bool)
        for done, order in zip(orders, [*orders[1:], None], strict=True):
            remainder = g.variance * hermite_remainder(v, done)
            unsettled = unsettled & (remainder > TOLERANCE * variance.abs())
            better: Tensor | None
            if is_traced():
                better = _refined(g, mean, v, order)
            elif (better := self._where_needed(unsettled.any(0), mean, v, variance, order)) is None:
                break
            # Without its remainder, the series is a lower bound that has no rounding error.
            better = better if order else better.maximum(variance - remainder)
            variance = better.where(unsettled, variance)
        return value, variance

    def _where_needed(
        self, needed: Tensor, mean: Tensor, v: Tensor, variance: Tensor, order: int | None
    ) -> Tensor | None:
        """Refines `variance` at the `s x m` places that are `needed`, or returns `None` if none is.

        Imputations that need about as many points go together, so that little work is wasted.
        """
        counts, ranking = needed.sum(1).sort(descending=True, stable=True)
        if not (left := [count for count in counts.tolist() if count]):
            return None
        g, better = self.last, variance.clone()
        g.inverse if order is None else g.weights  # noqa: B018 (the groups share it)
        # Fewer points than this are not worth a group of their own.
        spare = in_a_block(self.size * (MAX_TERMS if order else self.size), v.device) // 2
        while left:
            size = sum(i * (left[0] - count) <= spare for i, count in enumerate(left))
            rows, ranking = ranking[:size, None], ranking[size:]
            points = needed[rows[:, 0]].argsort(dim=1, descending=True, stable=True)[:, : left[0]]
            here = g.take(rows[:, 0]), mean[rows, points], v[rows, points]
            better[:, rows, points] = _refined(*here, order)
            left = left[size:]
        return better

    def _moments(self, X: Tensor, effort: Effort) -> Pair:
        means, variances = (part.permute(1, 2, 0) for part in self.components(X, effort))
        gain = self.gain.T[:, None]
        mean, variance = mix((gain * means)[..., None], (gain**2 * variances)[..., None, None])
        return self.centre + mean[..., 0], variance[..., 0, 0] + self.unresolved

    def _scenarios(self, X: Tensor, deviates: Tensor) -> Pair:
        mean, variance, _ = self.hidden(X)
        s = self.mixture_size
        W = mean + deviates[:, : self._p].unflatten(0, (-1, s))[..., None] * variance.sqrt()
        inputs = (W if self.switch is None else activate(W, self.switch)).permute(1, 3, 0, 2)
        if self.last.Z.shape[-1] > self._p:
            inputs = torch.cat([inputs, X[:, None].expand(*inputs.shape[:-1], -1)], -1)
        means, variances, _ = self.last.moments(inputs.flatten(1, 2))
        gain = self.gain[..., None]
        mean, variance = (
            t.unflatten(2, (len(X), -1)).permute(2, 3, 1, 0).flatten(1, 2)
            for t in (gain * means, gain**2 * variances)
        )
        return self.centre + mean, variance + self.unresolved

    def _gradient(self, X: Tensor, spread: Spread) -> Pair:
        hidden = self.hidden(X, spread)
        means, covariances = self._slopes(hidden, self._inputs(X, hidden), spread)
        gain = self.gain.view(-1, 1, 1)
        mean, covariance = mix(gain * means, gain[..., None] ** 2 * covariances)
        return mean, covariance[..., 0].diag_embed() if spread is Spread.DIAGONAL else covariance

    def _slopes(self, hidden: Moments, inputs: Moments, spread: Spread) -> Pair:
        """Returns the mean and covariance of each imputation's gradient, before its gain."""
        mean, v, slopes = inputs
        assert slopes is not None
        covariance = linked_gradient.linearised_covariance
        if spread is Spread.EXACT:
            covariance = linked_gradient.exact_covariance
        arguments = (self.last, mean, v, slopes)
        return linked_gradient.gradient_mean(*arguments), covariance(*arguments)

    def _across_jumps(self, rho: Tensor, leaps1: Tensor, leaps2: Tensor) -> Tensor | float:
        """Returns what jumps add to the covariance, given the nodes' correlations `rho`."""
        return 0.0

    def _mean_and_leaps(self, hidden: Moments, mean: Tensor, v: Tensor) -> Pair:
        """Returns the `s x m` means, and what jumps add to each term of Mehler's series:
        `k x s x m`."""
        return linked.mean_value(self.last, mean, v)[0], hidden.mean[None, :, 0][:0]

    def _correlation(self, X1: Tensor, X2: Tensor, order: int) -> Tensor:
        gain = self.gain.view(-1, 1, 1)

        def prepare(X: Tensor) -> tuple[Tensor, Tensor, Tensor, Pair]:
            flat = X.flatten(0, 1)
            shape = X.shape[:2]
            hidden = self.hidden(flat)
            mean, v, _ = self._inputs(flat, hidden)
            value, leaps = self._mean_and_leaps(hidden, mean, v)
            value = gain * value.unflatten(1, shape)
            inputs = mean.unflatten(1, shape), v.unflatten(1, shape)
            sd = hidden.variance.sqrt().unflatten(2, shape)
            return sd, value - value.mean(0), leaps.unflatten(2, shape), inputs

        def scale(variance: Tensor, offset: Tensor, leaps: Tensor) -> Tensor:
            total = gain**2 * (variance + leaps.square().sum(0)) + offset.square()
            return total.mean(0).rsqrt()

        first = sd1, offset1, leaps1, inputs1 = prepare(X1)
        sd2, offset2, leaps2, inputs2 = first if X2 is X1 else prepare(X2)
        rho = torch.cat([group.covariance(X1, X2) for group in self.first], 1)
        rho = rho / (sd1[: len(rho), ..., None] * sd2[: len(rho), ..., None, :])
        rho = self._for_each_draw(rho.clamp(-1.0, 1.0)).transpose(0, 1)
        order = self._orders(*range(1, order + 1))[-1]
        if order > 1 and not is_traced():
            order = self._enough(order, (inputs1[1], offset1), (inputs2[1], offset2))
        covariance, variance1, variance2 = linked.series_covariance(
            self.last, inputs1, inputs2, rho, order
        )
        covariance = covariance + self._across_jumps(rho, leaps1, leaps2)
        covariance = (gain[..., None] ** 2 * covariance + outer(offset1, offset2)).mean(0)
        scale1, scale2 = scale(variance1, offset1, leaps1), scale(variance2, offset2, leaps2)
        return covariance * scale1[..., None] * scale2[..., None, :]

    @torch.no_grad()
    def _enough(self, most: int, *sets: Pair) -> int:
        """Returns the least order, up to `most`, beyond which Mehler's series is `NEGLIGIBLE`.

        Each set of points has the variances of the last layer's inputs, and the offsets of the
        imputations' means, whose mean square is a lower bound on the variance.
        """
        v, offsets = (
            torch.cat([t.flatten(1, 2) for t in own], 1) for own in zip(*sets, strict=True)
        )
        powers = torch.arange(2, most + 1, device=v.device)[:, None, None]
        remainders = self.gain.T.square() * self.last.variance * (2 * v.sum(-1)) ** powers
        return 1 + int((remainders.mean(1) > NEGLIGIBLE * offsets.square().mean(0)).any(1).sum())

    def prior_correlation(self, X1: Tensor, X2: Tensor) -> Tensor:
        Z1, Z2 = (self._inputs(X, self.hidden(X)).mean for X in (X1, X2))
        return exponents(Z1, Z2).exp()


def _refined(g: ConditionedGP, mean: Tensor, v: Tensor, order: int | None) -> Tensor:
    """Returns the variance from a series of this `order`, or for `None` from J itself."""
    return (
        linked.series_moments(g, mean, v, order)[1] if order else linked.exact_variance(g, mean, v)
    )
