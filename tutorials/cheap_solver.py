# %% [markdown]
# # A cheap solver beside the expensive one
#
# A stirred reactor ignites once its reaction is fast enough. The full model follows Arrhenius's law
# through time. A textbook shortcut takes the steady state, with Frank-Kamenetskii's approximation.
# It shows the same jump, in the wrong place. We pretend that the full model costs twenty times as
# much, and spend the cost of 20 full runs. It needs the `demo` extra.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint

import torchgradent as tg


def conversion(rate: float, heat: float, model: str) -> float:
    if model == "shortcut":
        T = np.linspace(0, 12, 4001)
        converted = 1 / (1 + np.exp(-T) / rate)
        return converted[np.argmax(heat * converted < 1.5 * T)]

    def change(y: np.ndarray, _: float) -> tuple[float, float]:
        reaction = rate * (1 - y[0]) * math.exp(y[1] / (1 + y[1] / 12))
        return reaction - y[0], heat * reaction - 1.5 * y[1]

    return odeint(change, [0, 0], [0, 200], mxstep=10**5)[-1, 0]


inputs = {"rate": (0.03, 0.11), "heat": (9, 14)}
both = tg.SequentialDesign(inputs | {"model": tg.Fidelity({"shortcut": 1, "full": 20})}, seed=2)
print(both.run(conversion, budget=20, progress=False).summary())

alone = tg.SequentialDesign(inputs | {"model": "full"}, seed=2)
alone.run(conversion, budget=20, progress=False)

# %% [markdown]
# `predict` speaks of the full model, unless the points name a level. The emulator has taken the
# shape of the cliff from the shortcut, and its place from the few full runs.

# %%
rate, heat = np.meshgrid(np.linspace(0.03, 0.11, 70), np.linspace(9, 14, 40))
truth, shortcut = (np.vectorize(conversion)(rate, heat, name) for name in ("full", "shortcut"))
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, title, design in zip(
    axes, ("Full runs alone", "With the shortcut"), (alone, both), strict=True
):
    mean = design.predict({"rate": rate.ravel(), "heat": heat.ravel()})["y"].mean.reshape(
        rate.shape
    )
    error = np.mean((mean - truth) ** 2) ** 0.5 / np.ptp(truth)
    print(f"{title}: an error of {error:.3f} of the range")
    colours = ax.pcolormesh(rate, heat, mean, vmin=0, vmax=1, cmap="YlOrBr")
    ax.contour(rate, heat, truth, [0.5], colors="black")
    ax.contour(rate, heat, shortcut, [0.5], colors="tab:blue", linestyles="dashed")
    runs = design.to_frame()
    ax.plot("rate", "heat", ".", data=runs[runs.model == "shortcut"], color="tab:blue")
    ax.plot("rate", "heat", "ko", data=runs[runs.model == "full"], markerfacecolor="white")
    ax.set(title=f"{title}: error {error:.1%}", xlabel="rate", ylabel="heat")
figure.colorbar(colours, label="Predicted conversion")
figure.suptitle("The full model's cliff and runs are black, and the shortcut's are blue")
figure.savefig("cheap_solver.png", dpi=90)
