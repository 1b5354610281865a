"""Which inputs matter: Sobol indices of the emulator, and of draws from it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc, sobol_indices
from torch import Generator, Tensor

from torchgradent.analysis.output import AnalysedOutput, warn_of_failures
from torchgradent.emulators.base import Effort
from torchgradent.maths.random import normal
from torchgradent.maths.resampling import systematic
from torchgradent.posteriors.estimates import Estimate, Sensitivity

# Saltelli's scheme uses `BLOCKS` blocks of `BLOCK` rows. Each block is a balanced sample.
BLOCKS, BLOCK = 16, 256
# The number of joint draws of the emulator, of blocks that they cover, and of Nystrom anchors.
DRAWS, DRAWN_BLOCKS, ANCHORS = 200, 2, 128
# A campaign's true error tends to be somewhat larger than its emulator claims, so the drawn indices
# are spread about their mean by this factor. It was chosen on the generated benchmark problems.
WIDENING = 1.3


@torch.no_grad()
def sensitivity(
    design: Any,
    *,
    output: Any = None,
    bounds: Any = None,
    seed: int = 0,
    distributions: Any = None,
    independent: bool = False,
) -> Sensitivity:
    """Returns the Sobol indices of an output, in its own units, under the inputs' distributions.

    Each `mean` is that of the emulator's prediction. The intervals allow for its uncertainty, by
    joint draws, and for the sampling. `tg.plots.sensitivity` draws the result.

    Args:
        design: A `SequentialDesign`, or a model.
        output: One of several: a name on a design, and an index on a model.
        bounds: The box, as a design takes it. A model needs it, and a design has its own.
        seed: The seed of the points and the draws.
        distributions: Frozen SciPy distributions by name, in place of some inputs' own.
        independent: Whether to set aside the design's correlations. Sobol indices assume
            independent inputs, so a design that has any is otherwise refused.

    Returns:
        Each input's `first` and `total` index, by name, each with `mean`, `lower` and `upper`.

    Raises:
        ValueError: If the emulator is constant, inputs are correlated, or part of the box is not
            feasible.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> round(tg.analysis.sensitivity(design).first["a"].mean, 1)
        0.5
    """
    target = AnalysedOutput(design, output, bounds, seed, distributions).one_value()
    if target.space.correlations and not independent:
        one, other, _ = target.space.correlations[0]
        raise ValueError(
            f"Sobol indices assume independent inputs, but {one!r} and {other!r} are "
            "correlated. For the indices as if they were not, pass `independent=True`."
        )
    space, d = replace(target.space, correlations=()), target.space.dim
    A, B = np.split(qmc.Sobol(2 * d, rng=seed).random(BLOCKS * BLOCK), 2, axis=1)
    U = np.stack([A, B, *(np.where(np.arange(d) == j, B, A) for j in range(d))])
    X = space.quantiles(torch.from_numpy(U)).to(target.device)
    if not target.fitted.known_feasible(X[:2]).all():
        raise ValueError(
            "Sobol indices do not apply here. They need independent inputs, and `feasible` rules "
            "out part of the box. Pass `bounds=` that are feasible throughout."
        )
    mean = target.moments(X, Effort.NONE)[0][..., 0]
    if (mean.max() - mean.min()) <= 1e-12 * mean.abs().max():
        raise ValueError("The emulator is constant over the box, so no input matters.")
    outputs = [target.fitted.output_of(target.columns[0])]
    failing = target.fitted.failing(X[0], outputs).double().mean().item()
    warn_of_failures(failing, "the box", "The indices rest on its guess there.")

    def indices(values: Tensor) -> np.ndarray:
        """Maps `s x (d + 2) x n` values to `s x 2 x d` first-order and total indices."""
        f = target.warp.from_gaussian(values).cpu().numpy()
        f = np.concatenate([f, f[:1]])  # SciPy fails on one function of one input.
        found = sobol_indices(
            func={"f_A": f[:, 0], "f_B": f[:, 1], "f_AB": f[:, 2:].swapaxes(0, 1)}, n=f.shape[-1]
        )
        both = found.first_order, found.total_order
        return np.stack([index.reshape(len(f), d)[:-1] for index in both], 1)

    best, n = indices(mean[None])[0], DRAWN_BLOCKS * BLOCK
    errors = _errors(target, X[:, :n].flatten(0, 1)).view(DRAWS, d + 2, n)
    doubt = indices(mean[:, :n] + errors) - indices(mean[None, :, :n])
    doubt = doubt.mean(0) + WIDENING * (doubt - doubt.mean(0))
    blocks = indices(mean.view(d + 2, BLOCKS, BLOCK).transpose(0, 1))
    sampling = np.random.default_rng(seed).normal(0, blocks.std(0) / BLOCKS**0.5, doubt.shape)
    draws = best + doubt + sampling
    first, total = (
        {k: Estimate(*Estimate.of(best[i, j], draws[:, i, j])) for j, k in enumerate(space.names)}
        for i in range(2)
    )
    return Sensitivity(first, total, failing)


def _errors(target: AnalysedOutput, X: Tensor) -> Tensor:
    """Returns `DRAWS x n` joint draws of the emulator's error at `n x d` points.

    It uses Nystrom's method, rescaled so that each point keeps its own variance. The variance that
    the anchors do not explain is not drawn as independent noise, which would look like an
    interaction of every input.
    """
    sd, emulator = target.moments(X, Effort.ROUGH)[1][:, 0], target.emulator.thinned()
    anchors = X[systematic(sd, ANCHORS)[0]]
    values, vectors = torch.linalg.eigh(emulator.correlation(anchors, anchors, order=1))
    basis = vectors / (values.clamp(min=0.0) + 0.01).sqrt()
    loadings = emulator.correlation(X, anchors, order=1) @ basis
    loadings = torch.nn.functional.normalize(loadings, dim=1) * sd[:, None]
    return normal(X, Generator(X.device).manual_seed(target.seed), DRAWS, len(anchors)) @ loadings.T
