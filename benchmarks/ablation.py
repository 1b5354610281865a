"""What each training step gains, by a fractional factorial design on each simulator.

Each of 8 or 12 fits has some of the steps switched off, so every fit informs every step. That takes
a quarter of the fits that one step at a time would, or fewer. The steps are dealt to the columns of
the design anew for each simulator, so that an interaction of two does not always pass for a third.
"""

from __future__ import annotations

import zlib

import numpy as np
from scipy.stats import gmean

from benchmarks.compare import COMPARISONS, chosen_names, parser, stages_of
from benchmarks.jobs import run_jobs
from benchmarks.results import Results, with_interval
from benchmarks.versions import CHECKOUT, commit_of


def plackett_burman(p: int) -> np.ndarray:
    """`(p + 1) x p` marks of the steps that are off in each fit, for a `p` of 7 or 11."""
    row = np.isin(range(p), [i**2 % p for i in range(p)])
    return np.array([np.zeros(p, bool), *(np.roll(row, i) for i in range(p))])


def main() -> None:
    flags = parser("ablation", __doc__)
    flags.add_argument("steps", nargs="+", help="up to eleven")
    flags.add_argument("--commit", default=CHECKOUT, help="the version to measure")
    flags.add_argument("--seeds", type=int, default=1)
    args = flags.parse_args()
    names, steps, jobs = chosen_names(args), np.array(args.steps), []
    p = 7 if len(steps) <= 7 else 11
    for seed in range(args.seeds):
        for name in names:
            order = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(p)
            for off in plackett_burman(p)[:, order[: len(steps)]]:
                without = sorted(steps[off].tolist())
                jobs.append(
                    {"task": args.task, "without": without, "simulator": name, "seed": seed}
                )
    results = Results(COMPARISONS, commit_of(args.commit))
    rows = run_jobs(results, jobs, workers=args.workers)
    for row in rows:
        errors, coverages = np.transpose([[s["error"], s["coverage"]] for s in stages_of(row)])
        # Intervals that are too wide earn nothing here.
        row["stage_error"], row["misses"] = gmean(errors), gmean(np.maximum(1 - coverages, 0.05))

    def gains(step: str, score: str) -> np.ndarray:
        """For each simulator, the score with the step over the score without it."""
        signed = [np.log(row[score]) * (-2 if step in row["without"] else 2) for row in rows]
        return np.exp(np.reshape(signed, (args.seeds, len(names), p + 1)).mean((0, 2)))

    table = []
    for step in steps:
        errors, scores = gains(step, "stage_error"), ("stage_error", "crps", "misses", "seconds")
        table.append([step, *(with_interval(gains(step, score)) for score in scores)])
        table[-1].append(f"{errors.min():.2f}, {names[errors.argmin()]}")
    results.print_table(["step", "error", "CRPS", "misses", "time", "best error"], table)


if __name__ == "__main__":
    main()
