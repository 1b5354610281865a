# %% [markdown]
# # Linking the emulators of two simulators
#
# A heater model gives a temperature from a power and a flow. A reactor model gives a yield from
# that temperature, and ignites above 600 K. Each is emulated from runs of its own, and
# `LinkedGP` carries the first one's uncertainty through the second.

# %%
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

import torchgradent as tg


def heater(X: torch.Tensor) -> torch.Tensor:
    return 300 + 120 * X[:, :1] / X[:, 1:].sqrt()


def reactor(temperature: torch.Tensor) -> torch.Tensor:
    return torch.sigmoid((temperature - 600) / 20)


def fitted(X: torch.Tensor, Y: torch.Tensor) -> SingleTaskGP:
    gp = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def inputs(n: int, seed: int) -> torch.Tensor:
    return torch.from_numpy(qmc.scale(qmc.LatinHypercube(2, seed=seed).random(n), [1, 1], [5, 3]))


X, temperatures = inputs(15, seed=0), torch.linspace(360, 910, 15, dtype=torch.float64)[:, None]
chain = tg.LinkedGP(fitted(X, heater(X)), fitted(temperatures, reactor(temperatures)))

# %% [markdown]
# The alternative is one GP of the whole chain, from as many runs of each simulator.

# %%
test = inputs(1000, seed=1)
for name, model in {"Linked GP": chain, "One GP": fitted(X, reactor(heater(X)))}.items():
    error = model.posterior(test).mean - reactor(heater(test))
    print(f"{name}: RMSE {error.square().mean().sqrt():.4f}")

# %% [markdown]
# The chain has gradients too, so GradEnt can say where to run the heater next.

# %%
torch.manual_seed(0)
scale = torch.tensor([4.0, 2.0])
acqf = tg.GradEnt(chain, tg.estimate_threshold(chain, test, scale=scale), scale=scale)
X_next, _ = tg.optimize_acqf_pareto(acqf, q=3, choices=test)
print("Next heater runs:", X_next.numpy().round(2).tolist())
