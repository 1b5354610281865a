# %% [markdown]
# # Thousands of runs that you already have
#
# An archive holds 3,000 runs of the heat capacity of supercritical water, which has a narrow
# ridge. We fit them all, check the emulator, and ask where to run next. Nothing needs setting:
# past 600 runs the model picks those that carry it. This takes a couple of minutes.

# %%
import numpy as np
import pandas
from CoolProp.CoolProp import PropsSI

import torchgradent as tg

inputs, rng = {"T": (620, 720), "P": (23.5e6, 32e6)}, np.random.default_rng(0)


def runs(count: int) -> pandas.DataFrame:
    T, P = (rng.uniform(*inputs[name], count) for name in "TP")
    return pandas.DataFrame({"T": T, "P": P, "cp": PropsSI("C", "T", T, "P", P, "Water") / 1e3})


design = tg.SequentialDesign(inputs, outputs=["cp"], log_scale=["cp"])
design.tell(runs(3000))  # Or `pandas.read_csv("archive.csv")`.

# %%
fresh = runs(500)
errors = design.predict(fresh)["cp"].mean - fresh["cp"]
print(f"Error on fresh runs: {np.sqrt(np.mean(errors**2)) / np.ptp(fresh['cp']):.4%} of the range")
print(pandas.DataFrame(design.suggest(8)))
