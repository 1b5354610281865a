"""Our criteria and linked GP against dgpsi's, with the same hyperparameters."""

from __future__ import annotations

import warnings

import gpytorch
import torch
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.stats import spearmanr

import torchgradent as tg
from benchmarks.dgpsi_client import call
from benchmarks.measuring import hypercube
from benchmarks.results import print_table
from benchmarks.versions import CHECKOUT, commit_of


def arc(X: torch.Tensor) -> torch.Tensor:
    """A front along three quarters of an ellipse, on a tilted plane."""
    a, b = X.unbind(-1)
    radius = ((a - 0.35) ** 2 + 0.6 * (b - 0.3) ** 2).sqrt()
    return (30 * (radius - 0.38)).tanh() + 0.4 * a


def twins(X: torch.Tensor, y: torch.Tensor, lengthscale: list[float]) -> tuple[SingleTaskGP, dict]:
    """One GP, as BoTorch and as dgpsi take it."""
    variance, nugget, kernel = 1.5, 1e-8, ScaleKernel(RBFKernel(ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=X.dtype)
    kernel.outputscale = variance
    identity = Normalize(2, bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=X.dtype))
    noise = torch.full_like(y, variance * nugget)[:, None]
    with gpytorch.settings.min_fixed_noise(double_value=0.0), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputDataWarning)
        model = SingleTaskGP(
            X,
            y[:, None],
            noise,
            covar_module=kernel,
            input_transform=identity,
            outcome_transform=None,
        )
    return model, {
        "X": X,
        "y": y,
        "lengthscale": lengthscale,
        "variance": variance,
        "nugget": nugget,
    }


@torch.no_grad()
def main() -> None:
    caption = f"Commit {commit_of(CHECKOUT)}."
    X, W, test = (hypercube(n, 2, seed) for seed, n in enumerate((15, 25, 200)))
    model, gp = twins(X, arc(X), [0.2, 0.3])
    criteria = {
        "ALM": PosteriorStandardDeviation(model),
        "MICE": tg.MICE(model, test),
        "VIGF": tg.VIGF(model),
    }
    rows = []
    for name, criterion in criteria.items():
        theirs, _ = call("gp_criterion", gp=gp, X=test, method=name)
        rows.append([name, f"{spearmanr(criterion(test[:, None]), theirs).statistic:.6f}"])
    print_table(caption, ["criterion", "rank correlation with dgpsi"], rows)

    first = [twins(X, X.prod(-1), [0.3, 0.4]), twins(W, (3 * W[:, 0]).sin(), [0.25, 0.3])]
    second = twins(W, arc(W), [0.15, 0.2])
    ours = tg.LinkedGP([f[0] for f in first], second[0]).posterior(test)
    moments, _ = call("linked", first=[f[1] for f in first], second=second[1], X=test)
    mean, variance = torch.tensor(moments, dtype=torch.float64)[..., None]
    gaps = (
        ((ours.mean - mean) / variance.sqrt()).abs().max(),
        (ours.variance / variance - 1).abs().max(),
    )
    print_table(
        caption,
        ["linked GP", "largest difference from dgpsi"],
        [["mean, in standard deviations", gaps[0].item()], ["variance, relative", gaps[1].item()]],
    )


if __name__ == "__main__":
    main()
