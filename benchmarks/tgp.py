"""The treed GP of R's `tgp` package (Debian's `r-cran-tgp`), through Rscript."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor


def treed_gp(
    X: Tensor, y: Tensor, points: Tensor, seed: int, alc: bool = False
) -> tuple[Tensor, ...]:
    """Fit to the runs. Returns the mean, the variance, and ALM or ALC, at each of the points."""
    if shutil.which("Rscript") is None:
        raise SystemExit(
            "The treed GP needs R: `apt install r-cran-tgp`, or leave it out by --only."
        )
    with TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "runs.csv", torch.column_stack([X, y]), delimiter=",")
        np.savetxt(folder / "points.csv", points, delimiter=",")
        script = Path(__file__).resolve().with_suffix(".R")
        subprocess.run(["Rscript", script, str(seed), str(alc)], cwd=folder, check=True)
        return torch.from_numpy(np.loadtxt(folder / "predictions.csv", delimiter=",")).unbind(-1)
