# %% [markdown]
# # A first campaign: the density of CO₂
#
# Near its critical point, the density of CO₂ falls fivefold across a line in temperature and
# pressure, at low pressure almost as a step. We let GradEnt choose 60 runs, and compare with
# the usual practice: an ordinary GP on a Latin hypercube of the same size.

# %%
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from CoolProp.CoolProp import PropsSI
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

import torchgradent as tg


def density(x: torch.Tensor) -> float:
    """In kg/m³, from a temperature in kelvin and a pressure in pascal."""
    temperature, pressure = x.tolist()
    return PropsSI("D", "T", temperature, "P", pressure, "CO2")


design = tg.SequentialDesign({"T (K)": (290, 340), "P (Pa)": (7.6e6, 12e6)}, seed=0)
design.run(density, budget=60)
print(design.summary())

# %% [markdown]
# This simulator is cheap, so we can test both emulators on 1,000 points that neither has seen.


# %%
def latin_hypercube(n: int, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    X = torch.from_numpy(qmc.scale(qmc.LatinHypercube(2, seed=seed).random(n), *design.bounds))
    return X, torch.tensor([[density(x)] for x in X], dtype=torch.float64)


gp = SingleTaskGP(*latin_hypercube(60, seed=1), input_transform=Normalize(2, bounds=design.bounds))
fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))

X, Y = latin_hypercube(1000, seed=2)
print("\nNRMSEP on 1,000 unseen points:")
for name, model in {"GradEnt, deep GP": design.model, "Latin hypercube, stationary GP": gp}.items():
    error = (model.posterior(X).mean - Y).square().mean().sqrt() / (Y.max() - Y.min())
    print(f"  {name:32}{error:.4f}")

# %% [markdown]
# The map shows where the cliff is, and how sure the emulator is of that.

# %%
tg.plots.sharp_region(design).savefig("co2.png", dpi=110)
print("\nSaved co2.png")
