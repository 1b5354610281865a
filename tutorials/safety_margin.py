# %% [markdown]
# # How likely is a limit to be crossed, and why?
#
# A pump takes a mixture of propane and pentane, and cavitates if over a fifth of it is vapour. In
# service the inputs scatter about a set point. We spend a campaign on the chance of cavitating, ask
# which input matters, and export the emulator. It needs the `demo` and `onnx` extras, and
# onnxruntime.

# %%
import numpy as np
import onnxruntime
from CoolProp.CoolProp import PropsSI
from scipy import stats

import torchgradent as tg


def vapour(T: float, P: float, propane: float) -> float:
    """The molar fraction of vapour. CoolProp gives none for a single phase."""
    state = "T", T, "P", P, f"HEOS::Propane[{propane}]&n-Pentane[{1 - propane}]"
    quality = PropsSI("Q", *state)
    return quality if 0 <= quality <= 1 else float(PropsSI("D", *state) < 150)


LIMIT = 0.2
inputs = {
    "T": stats.gumbel_r(305, 3),
    "P": stats.lognorm(0.08, scale=9e5),
    "propane": stats.beta(40, 40),
}
design = tg.SequentialDesign(inputs, outputs=["vapour"], level=LIMIT).run(vapour, budget=35)
tg.plots.emulator(design, at={"propane": 0.55}).savefig("limit.png")

# %% [markdown]
# The interval holds the emulator's own doubt, and the error of sampling.

# %%
risk = tg.analysis.exceedance(design, LIMIT)
print(f"It cavitates with probability {risk.mean:.3g} ({risk.lower:.3g} to {risk.upper:.3g})")

# %% [markdown]
# The runs lie near the limit, so the emulator is vaguer elsewhere, and the intervals say so.

# %%
tg.plots.sensitivity(tg.analysis.sensitivity(design)).savefig("sensitivity.png")

# %% [markdown]
# The exported file needs neither Python nor this package.

# %%
tg.export(design, "vapour.onnx")
points = np.array([[305, 9e5, 0.5], [320, 8e5, 0.6], [330, 8e5, 0.55]])
mean, sd = onnxruntime.InferenceSession("vapour.onnx").run(None, {"X": points})
print("From the file:", mean[:, 0], "+/-", sd[:, 0])
print("The simulator:", np.array([vapour(*x) for x in points]))
