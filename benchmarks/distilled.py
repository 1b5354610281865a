"""The distilled network: its true error against the emulator's, and its size and speed in C."""

from __future__ import annotations

import subprocess
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchgradent as tg
from benchmarks import simulators as real
from benchmarks.measuring import scores, unit_design
from benchmarks.metrics import value_scores
from benchmarks.results import open_results, parser, typical, with_interval
from benchmarks.simulators import latin_hypercube

# One held-out simulator of each shape.
FIXED = "budworm", "ignited", "ice_line", "dispatch_cost", "tunnel_diode", "predator_prey", "sulfur"
# These true jumps are also run as campaigns, which make them far sharper.
SHARPENED = "coolant_viscosity", "budworm"
# Prints the least seconds for a call, of the mean alone and with its standard deviation. Each point
# waits for the last one's result, so that the processor cannot overlap them.
TIMER = """
#include <stdio.h>
#include <time.h>
#include "net.h"
int main(void) {
    double x[NET_INPUTS] = {%s}, mean[NET_OUTPUTS], sd[NET_OUTPUTS];
    for (int with_sd = 0; with_sd < 2; with_sd++) {
        double least = 1e9;
        for (int repeat = 0; repeat < 9; repeat++) {
            clock_t start = clock();
            for (int i = 0; i < 50000; i++) net(x, mean, with_sd ? sd : 0), x[0] += 1e-30 * mean[0];
            double each = (double)(clock() - start) / CLOCKS_PER_SEC / 50000;
            least = each < least ? each : least;
        }
        printf("%%g ", least);
    }
}
"""


def least_time(call, count: int) -> float:
    return min(timeit.repeat(call, timer=time.process_time, number=count, repeat=7)) / count


def in_c(small: torch.nn.Module, x: torch.Tensor) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        tg.export(small, source := Path(folder, "net.c"))
        Path(folder, "main.c").write_text(TIMER % ", ".join(map(repr, x.tolist())))
        command = "cc -O3 -march=native main.c net.c -lm && ./a.out"
        mean, both = map(float, subprocess.check_output(command, shell=True, cwd=folder).split())
        return {"kb": source.stat().st_size / 1e3, "c": mean, "c_sd": both}


def distilled(design: tg.SequentialDesign, seed: int) -> tuple[torch.nn.Module, dict]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start, small = time.process_time(), tg.distill(design, seed=seed, progress=False)
    row = {"seconds": time.process_time() - start, "warned": bool(caught), "gap": small.gap}
    frozen, x = design.model.freeze(), design.bounds.mean(0)
    with torch.no_grad():
        return small, row | in_c(small, x) | {"frozen": least_time(partial(frozen, x), 20)}


def measure(simulator: real.Simulator, is_campaign: bool, seed: int) -> dict:
    design, start = unit_design(simulator, seed), time.process_time()
    if is_campaign:
        design.run(lambda x: float(simulator(x)), simulator.budget, progress=False)
    else:
        design.tell(X := latin_hypercube(200, simulator.dim, seed), simulator(X))
        start = time.process_time()
    _ = design.model
    fit, (U, truth) = time.process_time() - start, simulator.test_set
    small, row = distilled(design, seed)
    row |= value_scores(*small.moments(torch.from_numpy(U)), truth)
    own = scores(design, simulator)
    return row | {"fit": fit, "own_error": own["error"], "own_coverage": own["coverage"]}


def demo(seed: int) -> dict:
    """CoolProp is called through its low-level interface, less the cost of a call from Python."""
    from CoolProp.CoolProp import PT_INPUTS, AbstractState, PropsSI

    design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)}, seed)
    design.run(lambda T, P: PropsSI("D", "T", T, "P", P, "CO2"), 60, progress=False)
    small, row = distilled(design, seed)
    X = design.bounds[0].lerp(design.bounds[1], torch.from_numpy(latin_hypercube(2000, 2, seed)))
    points, found = X.tolist(), {"network": small(X)[:, 0].numpy()}

    def densities(state) -> list[float]:
        return [state.update(PT_INPUTS, P, T) or state.rhomass() for T, P in points]

    for name, backend in (("heos", "HEOS"), ("bicubic", "BICUBIC&HEOS")):
        found[name] = np.array(densities(state := AbstractState(backend, "CO2")))
        idle = least_time(lambda s=state: [s.T() and s.rhomass() for _ in points], 1)
        row[name] = (least_time(partial(densities, state), 1) - idle) / len(points)
    truth = found.pop("heos")
    return row | {
        f"{k}_error": np.mean((v - truth) ** 2) ** 0.5 / np.ptp(truth) for k, v in found.items()
    }


def main() -> None:
    args = parser("distilled", __doc__).parse_args()
    results, seed, table, rows = open_results(args), args.first_seed, [], []
    warnings.simplefilter("ignore")
    results.ensure(partial(demo, seed), case="demo", seed=seed)
    cases = [(name, real.NAMED[name], False) for name in FIXED]
    for case, *job in (*cases, *((f"{k}, campaign", real.NAMED[k], True) for k in SHARPENED)):
        results.ensure(partial(measure, *job, seed), case=case, seed=seed)
        rows += results.rows([seed], case=case)
        r = rows[-1]
        figures = (
            r["error"] / r["own_error"],
            r["coverage"],
            r["own_coverage"],
            r["kb"],
            1e6 * r["c"],
        )
        effort = "" if job[1] else r["seconds"] / r["fit"]
        table.append(
            [
                case + " (warned)" * r["warned"],
                *figures,
                int(round(r["frozen"] / r["c"], -2)),
                effort,
            ]
        )
    table.append(["all", with_interval(np.array([row[1] for row in table]))])
    header = ["true error / the emulator's", "coverage", "the emulator's", "kB of C", "µs"]
    results.print_table(
        ["simulator", *header, "times faster than `freeze()`", "time / the fit's"], table
    )
    print(f"With sd, {typical(r['c_sd'] / r['c'] for r in rows):.2g} times as long.")
    print("The demo:", *results.rows([seed], case="demo"))


if __name__ == "__main__":
    main()
