# %% [markdown]
# # GradEnt, knowledge gradient and Thompson sampling in your own BoTorch loop
#
# `SequentialDesign` is a convenience. The model, the threshold, the acquisition function and
# the optimiser are separate pieces, and work on the device of their tensors.

# %%
import math

import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from scipy.integrate import odeint

import torchgradent as tg

torch.manual_seed(0)
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
simulator = tg.test_functions.TwoStepPlateau(dim=2).to(device)
num_candidates = 100_000 if device.type == "cuda" else 1_000


def sobol(n: int) -> torch.Tensor:
    return draw_sobol_samples(simulator.bounds, n=n, q=1).squeeze(1)


X, test = sobol(12), sobol(1000)
model = tg.SingleTaskDeepGP(X, simulator(X), bounds=simulator.bounds).fit(seed=0)

# %% [markdown]
# Each step draws a threshold, picks a batch from the Pareto front, and updates the model from
# where its training left off. Candidates are scored in tiles, so memory does not limit them.

# %%
for step in range(8):
    candidates = sobol(num_candidates)
    acqf = tg.GradEnt(model, threshold=tg.estimate_threshold(model, candidates))
    X_next, _ = tg.optimize_acqf_pareto(acqf, q=4, choices=candidates)
    model.update(X_next, simulator(X_next), seed=step)

    error = (model.posterior(test).mean.squeeze(-1) - simulator(test)).square().mean().sqrt()
    print(f"{len(model.train_X)} runs: threshold {acqf.threshold:6.2f}, RMSE {error:.4f}")

# %% [markdown]
# ## Bayesian optimisation at the edge of a cliff
#
# The model also takes BoTorch's own acquisition functions. Here a stiffening spring is driven from
# rest, as in a harvester of vibrations. Its swing grows with the driving frequency, and then
# collapses. The best setting is just short of the collapse.

# %%
bounds = torch.tensor([[0.9, 0.1], [1.7, 0.4]], dtype=torch.float64, device=device)


def amplitude(frequency: float, force: float) -> float:
    """The settled amplitude of Duffing's oscillator, from LSODA."""

    def rates(y, t):
        return y[1], force * math.cos(frequency * t) - 0.16 * y[1] - y[0] - y[0] ** 3

    times = [0, *(2 * math.pi / frequency * (25 + k / 60) for k in range(60))]
    return math.sqrt(2) * odeint(rates, [0, 0], times, mxstep=10**5)[1:, 0].std()


def spring(X: torch.Tensor) -> torch.Tensor:
    return X.new_tensor([amplitude(*x) for x in X.tolist()])


# %% [markdown]
# Knowledge gradient conditions the posterior on fantasies, with the hyperparameters held fixed.
# Thompson sampling maximises a path through both layers, in which the cliff is sharp. L-BFGS may
# warn that its line search has stopped at that cliff.

# %%
start = draw_sobol_samples(bounds, n=10, q=1, seed=0).squeeze(1)
print(f"The best of the first {len(start)} runs: {spring(start).max():.3f}")
criteria = {
    "Knowledge gradient": lambda model: qKnowledgeGradient(model, num_fantasies=8),
    "Thompson sampling": PathwiseThompsonSampling,
}
searches = {}
for name, criterion in criteria.items():
    search = searches[name] = tg.SingleTaskDeepGP(start, spring(start), bounds=bounds).fit(seed=0)
    for step in range(8):
        X_next, _ = optimize_acqf(
            criterion(search),
            bounds,
            q=1,
            num_restarts=2,
            raw_samples=64,
            options={"maxiter": 20},
            retry_on_optimization_warning=False,
        )
        search.update(X_next, spring(X_next), seed=step)
    best = search.train_Y.argmax()
    frequency, force = search.train_X[best].tolist()
    print(f"{name}: {search.train_Y.max():.3f}, at frequency {frequency:.3f} and force {force:.3f}")
