"""Other emulators, each in a few variants. A table gives a rival its best on each simulator.

Each takes runs in the unit cube with standardised outputs, and gives means and variances at `U`.
"""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import torch

from benchmarks.dgpsi_client import RANGES, Dgpsi


def matern(nu: float, X, y, U, seed: int):
    """scikit-learn's, with a lengthscale for each input and learned noise, from four starts."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(X.shape[1]), (1e-2, 1e2), nu)
    kernel += kernels.WhiteKernel(1e-4, (1e-10, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A parameter has reached its bound.
        gp = GaussianProcessRegressor(kernel, n_restarts_optimizer=3, random_state=seed).fit(X, y)
        mean, sd = gp.predict(U, return_std=True)
    return mean, sd**2


def networks(activation, decay: float, X, y, U, seed: int, count: int = 8, steps: int = 3000):
    """Networks with two layers of 48 units, by full-batch Adam on a one-cycle schedule."""
    torch.manual_seed(seed)
    shapes = (X.shape[1], 48), (48, 48), (48, 1)
    weights = [(torch.randn(count, a, b) / a**0.5).requires_grad_() for a, b in shapes]
    biases = [(torch.randn(count, 1, b) / 3).requires_grad_() for _, b in shapes]
    X, U = (torch.from_numpy(4 * P - 2).float().expand(count, -1, -1) for P in (X, U))

    def predict(h):
        for i, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            h = torch.baddbmm(bias, activation(h) if i else h, weight)
        return h[..., 0]

    optimiser, y = torch.optim.Adam(weights + biases, weight_decay=decay, fused=True), y.astype("f")
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
    torch.set_flush_denormal(True)
    for _ in range(steps):
        optimiser.zero_grad()
        (predict(X) - torch.from_numpy(y)).square().mean(-1).sum().backward()
        optimiser.step()
        schedule.step()
    torch.set_flush_denormal(False)
    members = predict(U).detach().double().numpy()
    return members.mean(0), members.var(0, ddof=1)


def egobox(clusters: int, X, y, U, seed: int):
    """A mixture of GPs, each of which chooses between two kernels."""
    from egobox import CorrelationSpec, Gpx

    kernels = CorrelationSpec.SQUARED_EXPONENTIAL | CorrelationSpec.MATERN52
    try:
        model = Gpx.builder(corr_spec=kernels, n_clusters=clusters, seed=seed).fit(X, y)
    except Exception:  # It gives up if a cluster gets too few runs.
        return egobox(clusters - 1, X, y, U, seed)
    return model.predict(U).ravel(), model.predict_var(U).ravel()


def dgpsi(low: str, X, y, U, seed: int):
    rival = Dgpsi(low)
    rival.fit(torch.from_numpy(X), torch.from_numpy(y), seed)
    return [moment.numpy() for moment in rival.predict(torch.from_numpy(U))]


DECAYS = (1e-6, 1e-4)
RIVALS = {
    "Matérn GP": {f"nu {nu}": partial(matern, nu) for nu in (1.5, 2.5)},
    "ReLU nets": {f"decay {w}": partial(networks, torch.relu, w) for w in DECAYS},
    "SiLU nets": {f"decay {w}": partial(networks, torch.nn.functional.silu, w) for w in DECAYS},
    "egobox": {f"{k} clusters": partial(egobox, k) for k in (1, 2, 3)},
    "dgpsi": {low: partial(dgpsi, low) for low in RANGES},
}
