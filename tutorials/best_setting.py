# %% [markdown]
# # The best setting that is still safe
#
# A loop carries heat as pressurised water, which must not boil. Hotter water carries more, and
# pressure costs money, so the best setting is at the very edge of boiling. CoolProp stands in for a
# slow solver. It needs the `demo` extra.

# %%
from CoolProp.CoolProp import PropsSI

import torchgradent as tg


def loop(T: float, P: float) -> dict:
    state = "T", T, "P", P, "Water"
    return {"worth": PropsSI("H", *state) / 1e3 - 4e-5 * P, "density": PropsSI("D", *state)}


inputs = {"T": (450, 640), "P": (2e6, 1.8e7)}
goal = {
    "outputs": ["worth", "density"],
    "objective": "worth",
    "outcome_constraints": ["density >= 500"],
}
design = tg.SequentialDesign(inputs, **goal).run(loop, budget=25)
best = design.best()
print(best.inputs, best.outputs["worth"].mean)
print("It boils at", PropsSI("T", "P", best.inputs["P"], "Q", 0, "Water"))

# %% [markdown]
# That is a run that was made. But the heater holds its temperature only to 2 K, and the pump its
# pressure to 1 bar, so there the water would often boil. How far back should we stand? A second
# campaign takes over the runs, and spends ten more on that question.

# %%
robust = tg.SequentialDesign(inputs, **goal, tolerances={"T": 2.0, "P": 1e5})
robust.tell(design)
best = robust.run(loop, budget=35).best()
print(best.inputs, f"is safe {best.prob_feasible:.0%} of the time")
print("It boils at", PropsSI("T", "P", best.inputs["P"], "Q", 0, "Water"))
