# %% [markdown]
# # How likely is a limit to be crossed, and why?
#
# A pump takes a mixture of propane and pentane, and cavitates if over a fifth of it is vapour. We
# spend a campaign on that limit, ask how often it is crossed in service and which input matters,
# and export the emulator. It needs the `demo` and `onnx` extras, and onnxruntime.

# %%
import numpy as np
import onnxruntime
from CoolProp.CoolProp import PropsSI

import torchgradent as tg


def vapour(T: float, P: float, propane: float) -> float:
    """The molar fraction of vapour. CoolProp gives none for a single phase."""
    state = "T", T, "P", P, f"HEOS::Propane[{propane}]&n-Pentane[{1 - propane}]"
    quality = PropsSI("Q", *state)
    return quality if 0 <= quality <= 1 else float(PropsSI("D", *state) < 150)


LIMIT = 0.2
inputs = {"T": (290, 370), "P": (2e5, 16e5), "propane": (0.1, 0.9)}
design = tg.SequentialDesign(inputs, outputs=["vapour"], level=LIMIT).run(vapour, budget=40)
tg.plots.emulator(design, at={"propane": 0.5}).savefig("limit.png")

# %% [markdown]
# In service, the inputs scatter about a set point. The interval is the emulator's own doubt.

# %%
rng = np.random.default_rng(0)
service = rng.normal([320, 9e5, 0.5], [7, 1e5, 0.06], size=(20_000, 3))
risk = tg.analysis.exceedance(design, LIMIT, samples=service)
print(f"The limit is crossed {risk.mean:.1%} of the time ({risk.lower:.1%} to {risk.upper:.1%})")

# %% [markdown]
# The runs lie near the limit, so the emulator is vaguer elsewhere, and the intervals say so.

# %%
tg.plots.sensitivity(tg.analysis.sensitivity(design)).savefig("sensitivity.png")

# %% [markdown]
# The exported file needs neither Python nor this package.

# %%
tg.export(design, "vapour.onnx")
mean, sd = onnxruntime.InferenceSession("vapour.onnx").run(None, {"X": service[:3]})
print("From the file:", mean[:, 0], "+/-", sd[:, 0])
print("The simulator:", np.array([vapour(*x) for x in service[:3]]))
