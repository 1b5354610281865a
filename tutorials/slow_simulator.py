# %% [markdown]
# # A slow simulator that crashes
#
# This one stands in for a solver that diverges in one corner of its inputs. We run it on four
# workers, stop halfway as if the machine had gone down, and resume from the checkpoint.

# %%
import math
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import torchgradent as tg


def lift(x: torch.Tensor) -> float:
    """Rises with the angle of attack until the wing stalls, which is later at a higher speed."""
    angle, reynolds = x.tolist()
    time.sleep(0.2)
    if angle > 17 and reynolds < 4e5:
        raise RuntimeError("The solver diverged.")
    stall = 8 + 3 * math.log10(reynolds / 1e5)
    return 0.1 * angle * (0.75 - 0.25 * math.tanh(3 * (angle - stall)))


bounds = {"angle": (0, 22), "Reynolds number": (1e5, 1e7)}
path = Path(tempfile.mkdtemp()) / "wing.json"


def work(budget: int) -> tg.SequentialDesign:
    design = tg.SequentialDesign(bounds, log_scale=["Reynolds number"], checkpoint=path)
    with ThreadPoolExecutor(4) as pool:
        return design.run(lift, budget, executor=pool, workers=4)


work(budget=20)

# %% [markdown]
# The same call picks up where the file ends. Failed runs are on record with their reasons, and
# the design keeps away from them.

# %%
design = work(budget=45)
print(design.summary())
for run in design.runs:
    if run.status == "failed":
        print(f"Failed at angle {run.x[0]:.1f}, Reynolds number {run.x[1]:.2g}: {run.reason}")

design.to_csv(path.with_suffix(".csv"), output="lift")
tg.plots.sharp_region(design).savefig("aerofoil.png")
