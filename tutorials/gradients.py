# %% [markdown]
# # Gradients with uncertainty
#
# The wavy function oscillates near the origin and is calm elsewhere. A stationary GP must use
# one lengthscale for both. We fit it and the deep GP to the same 30 runs, and compare their
# gradients with the true one.

# %%
import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

import torchgradent as tg

wavy = tg.test_functions.Wavy(dim=2)
X = torch.from_numpy(qmc.LatinHypercube(2, seed=0).random(30))
Y = wavy(X).unsqueeze(-1)

gp = SingleTaskGP(X, Y)
fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
models = {"Stationary GP": gp, "Deep GP": tg.SingleTaskDeepGP(X, Y).fit(seed=0)}

# %% [markdown]
# `gradient_posterior` takes either model, and gives a mean and a covariance at each point.

# %%
t = torch.linspace(0, 1, 300, dtype=torch.float64)
line = torch.stack([t, torch.full_like(t, 0.25)], dim=-1)
truth = wavy.gradient(line)[:, 0]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    gradient = tg.gradient_posterior(model, line)
    mean, margin = gradient.mean[:, 0], 1.96 * gradient.variance[:, 0].sqrt()
    print(f"{name}: mean absolute error {(mean - truth).abs().mean():.3f}")
    ax.plot(t, truth, "k--", label="truth")
    ax.plot(t, mean, label="mean")
    ax.fill_between(t, mean - margin, mean + margin, alpha=0.25, label="95% interval")
    ax.set(title=name, xlabel="x0, at x1 = 0.25")
axes[0].set_ylabel("Slope along x0")
axes[0].legend()
figure.savefig("gradients.png")

# %% [markdown]
# The same posterior says how likely each point is to be steep.

# %%
steep = tg.gradient_posterior(models["Deep GP"], line[::60]).prob_norm_exceeds(3.0)
print("Probability that the slope exceeds 3:", steep.numpy().round(3))
