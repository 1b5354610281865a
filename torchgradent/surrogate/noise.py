"""The noise of a stochastic solver: pooling its repeats, and mapping how it varies."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgradent.emulators.base import Effort
from torchgradent.maths.moments import group_sums
from torchgradent.models.base import whole_emulator
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.training.noise import NoiseMap, Scatter, fit_noise

# The noise is taken to vary once that raises the log evidence by `TO_VARY`, and until the gain
# falls to `TO_STAY`.
TO_VARY, TO_STAY = 5.0, 1.0
# In the noise along a curve, an error counts for at most this many standard deviations.
MOST_SCORE = 5.0


class Pooled(NamedTuple):
    """Runs, with the repeats at each of `n` points replaced by their mean.

    Attributes:
        X, Y: The points in the order of their first runs, and the mean outputs.
        counts: How many runs each has: `n x 1`.
        within: The `n x m` sums of squares about the means.
        homes: The index of each run's point.
    """

    X: Tensor
    Y: Tensor
    counts: Tensor
    within: Tensor
    homes: Tensor

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, pool: bool) -> Pooled:
        """Pools the runs that have the same point and the same outputs missing, if `pool`."""
        index = torch.arange(len(X), device=X.device)
        if not pool:
            return cls(X, Y, torch.ones_like(X[:, :1]), torch.zeros_like(Y), index)
        labels = torch.cat([X, Y.isnan()], 1).unique(dim=0, return_inverse=True)[1]
        leaders = index.scatter_reduce(0, labels, index, "amin", include_self=False)[labels]
        first, homes, counts = leaders.unique(return_inverse=True, return_counts=True)
        offsets = (Y - Y[leaders]).nan_to_num()
        means = group_sums(offsets, homes, len(first)) / counts[:, None]
        within = group_sums((offsets - means[homes]).square(), homes, len(first))
        return cls(X[first], Y[first] + means, counts[:, None].to(X), within, homes)


@dataclass(frozen=True)
class Noise:
    """How the noise of each modelled output varies.

    Attributes:
        runs: The number of runs that the maps were fitted to.
        columns: The model's columns of each output.
        maps: Each output's variance, as a multiple of its columns' `sizes`.
    """

    runs: int
    columns: Mapping[str, range]
    maps: Mapping[str, NoiseMap]
    sizes: Tensor

    @classmethod
    def restored(cls, state: dict[str, Any], columns: Mapping[str, range], like: Tensor) -> Noise:
        maps = {
            name: NoiseMap(**{key: like.new_tensor(value) for key, value in own.items()})
            for name, own in zip(columns, state["maps"], strict=True)
        }
        return cls(state["runs"], columns, maps, like.new_tensor(state["sizes"]))

    @property
    def state(self) -> dict[str, Any]:
        maps = [own.state for own in self.maps.values()]
        return {"runs": self.runs, "maps": maps, "sizes": self.sizes.tolist()}

    @classmethod
    @torch.no_grad()
    def fitted(
        cls,
        model: SingleTaskDeepGP,
        runs: Pooled,
        columns: Mapping[str, range],
        earlier: Noise | None,
    ) -> Noise:
        """Fits the maps to the repeats, and to the leave-one-out errors of a model of the runs."""
        mean, variance, noise = (own.clone() for own in left_out(model))
        U, maps = _in_unit_cube(model, runs.X), {}
        sizes = model.data.output_map()[1].square()
        for name, own in columns.items():
            rows = ~runs.Y[:, own[0]].isnan()
            if len(own) > 1:
                # The model spreads a curve's noise by its principal components. The errors at each
                # place show how far that is out.
                scores = ((runs.Y - mean).square() / variance)[rows][:, own].nan_to_num(1.0)
                ratios = scores.clamp(1e-6, MOST_SCORE**2).mean(0)
                variance[:, own] *= ratios
                noise[:, own] *= ratios
                sizes[own] = noise[0, own].clamp(min=1e-300)
            parts = (runs.Y - mean).square(), variance, noise, runs.within
            squares, total, of_run, within = ((t / sizes)[rows][:, own].mean(1) for t in parts)
            # The neighbours' noise is in the prediction too. It adds up to as much as the point's.
            of_noise, counts = total.minimum(2 * of_run), runs.counts[rows, 0]
            scatter = Scatter(
                squares, of_noise / of_run / counts, total - of_noise, counts - 1, within
            )
            varied = earlier is not None and earlier.maps[name].varies
            fit = partial(fit_noise, U[rows], mean[rows][:, own].mean(1))
            maps[name] = fit(scatter, TO_STAY if varied else TO_VARY)
            if maps[name].varies and not varied and len(own) == 1:
                # A model with one level has followed the noisiest runs, and takes their scatter
                # for its own doubt. So the next model starts from a map that calls it all noise.
                maps[name] = fit(scatter._replace(doubt=scatter.doubt / 100), -torch.inf)
        return cls(len(runs.homes), columns, maps, sizes)

    @torch.no_grad()
    def variances(self, model: SingleTaskDeepGP, features: Tensor) -> Tensor:
        """Returns the `m x o` variances of one run at `m x d` features."""
        emulator, U = whole_emulator(model).thinned(), _in_unit_cube(model, features)
        mean = emulator.moments(features, Effort.NONE)[0]
        variances = emulator.noise.expand_as(mean).clone()
        for name, own in self.columns.items():
            if self.maps[name].varies or len(own) > 1 or model.data.has_known_noise(own[0]):
                factors = self.maps[name](U, mean[:, own].mean(1))
                variances[:, own] = factors[:, None] * self.sizes[own]
        return variances

    def known(self, model: SingleTaskDeepGP, runs: Pooled) -> Tensor | None:
        """Returns the variances of the points' means, for the next model to take as known.

        They are NaN for an output whose noise that model is to learn: a curve, or a number that has
        one level and no repeats.
        """
        U, known = _in_unit_cube(model, runs.X), torch.full_like(runs.Y, torch.nan)
        mean = whole_emulator(model).thinned().moments(runs.X, Effort.NONE)[0]
        for name, (j, *others) in self.columns.items():
            has_repeats = (runs.counts[~runs.Y[:, j].isnan()] > 1).any()
            if not others and (self.maps[name].varies or has_repeats):
                known[:, j] = self.maps[name](U, mean[:, j]) * self.sizes[j] / runs.counts[:, 0]
        return None if known.isnan().all() else known


def left_out(model: SingleTaskDeepGP) -> tuple[Tensor, Tensor, Tensor]:
    """Returns a model's `n x m` leave-one-out means and variances, and the noise within those."""
    check, known = model.leave_one_out(), model.data.Yvar
    mean, variance = (own.view_as(model.data.Y) for own in (check.mean, check.variance))
    noise = whole_emulator(model).noise.expand_as(mean)
    return mean, variance, noise if known is None else noise.where(known.isnan(), known)


def _in_unit_cube(model: SingleTaskDeepGP, features: Tensor) -> Tensor:
    origin, width = model.data.input_map()
    return (features - origin) / width
