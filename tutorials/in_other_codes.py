# %% [markdown]
# # The emulator in C, in Fortran and as an FMU
#
# We emulate the density of CO₂, as the first campaign did, distil that into a small network, and
# call it from three other codes. It needs the `demo` extra. Each part is skipped if its tool is
# missing: `cc`, `gfortran`, or `pip install fmpy`.

# %%
import subprocess
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import torch
from CoolProp.CoolProp import PropsSI

import torchgradent as tg


def density(T: float, P: float) -> float:
    return PropsSI("D", "T", T, "P", P, "CO2")


design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)}, outputs=["density"])
small = tg.distill(design.run(density, budget=60, progress=False))
print(f"The emulator's error is about {design.estimate_error():.2%} of the range.")
print(f"The network departs from it by {small.gap:.2%}.")
print("CoolProp", density(310, 9e6))
print("PyTorch ", small(torch.tensor([310, 9e6], dtype=torch.float64)).item())
for name in ("co2.c", "co2.f90", "co2.fmu"):
    tg.export(small, name)

# %%
Path("main.c").write_text(r"""
#include <stdio.h>
#include "co2.h"

int main(void) {
    double x[CO2_INPUTS] = {310, 9e6}, mean[CO2_OUTPUTS], sd[CO2_OUTPUTS];
    int is_outside = co2(x, mean, sd);
    printf("C        %.12f +- %.2f\n", mean[CO2_OUT_DENSITY], sd[CO2_OUT_DENSITY]);
    return is_outside;
}
""")
if which("cc"):
    print(subprocess.check_output("cc -O3 main.c co2.c -lm && ./a.out", shell=True, text=True))

# %%
Path("main.f90").write_text("""
program main
  use co2_module
  double precision :: mean(co2_outputs), slopes(co2_outputs, co2_inputs)
  if (co2_jacobian([310d0, 9d6], mean, slopes) /= 0) error stop "outside the box"
  print '(a, f0.12, a, f0.2)', "Fortran  ", mean(1), ", and per kelvin ", slopes(1, co2_in_T)
end program
""")
if which("gfortran"):
    print(subprocess.check_output("gfortran co2.f90 main.f90 && ./a.out", shell=True, text=True))

# %%
if which("cc") and find_spec("fmpy"):
    import fmpy

    result = fmpy.simulate_fmu("co2.fmu", start_values={"T": 310, "P": 9e6}, stop_time=1)
    print("FMPy    ", result["density"][-1])
