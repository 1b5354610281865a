# %% [markdown]
# # GradEnt in your own BoTorch loop
#
# `SequentialDesign` is a convenience. The model, the threshold, the acquisition function and
# the optimiser are separate pieces, and work on the device of their tensors.

# %%
import torch
from botorch.utils.sampling import draw_sobol_samples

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
