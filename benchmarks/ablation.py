"""What each training step gains, by a fractional factorial design on each simulator.

Each of eight fits has some of up to seven steps switched off, so every fit informs every step. That
takes a quarter of the fits that one step at a time would. The steps are dealt to the columns of the
design anew for each simulator, so that an interaction of two does not always pass for a third.
"""

from __future__ import annotations

import zlib

import numpy as np
from scipy.linalg import hadamard
from scipy.stats import gmean

from benchmarks.compare import chosen_names, parser, run_jobs, with_interval
from benchmarks.results import print_table

# Marks the steps that are off in each fit. The first has them all on.
DESIGN = hadamard(8)[:, 1:] < 0


def main() -> None:
    flags = parser("ablation", __doc__)
    flags.add_argument("steps", nargs="+", help="up to seven")
    flags.add_argument("--version", default="checkout")
    flags.add_argument("--seeds", type=int, default=1)
    args = flags.parse_args()
    names, steps, jobs = chosen_names(args), np.array(args.steps), []
    for seed in range(args.seeds):
        for name in names:
            order = np.random.default_rng([seed, zlib.crc32(name.encode())]).permutation(7)
            for off in DESIGN[:, order[: len(steps)]]:
                without = sorted(steps[off].tolist())
                jobs.append(
                    {"task": args.task, "without": without, "simulator": name, "seed": seed}
                )
    rows = run_jobs(args.version, jobs, args.workers)
    for row in rows:
        errors, coverages = np.transpose(row.get("stages", [[row["error"], row["coverage"]]]))
        # Intervals that are too wide earn nothing here.
        row["stage_error"], row["misses"] = gmean(errors), gmean(np.maximum(1 - coverages, 0.05))

    def gains(step: str, score: str) -> np.ndarray:
        """For each simulator, the score with the step over the score without it."""
        signed = [np.log(row[score]) * (-2 if step in row["without"] else 2) for row in rows]
        return np.exp(np.reshape(signed, (args.seeds, len(names), 8)).mean((0, 2)))

    table = []
    for step in steps:
        errors, scores = gains(step, "stage_error"), ("stage_error", "crps", "misses", "seconds")
        table.append([step, *(with_interval(gains(step, score)) for score in scores)])
        table[-1].append(f"{errors.min():.2f}, {names[errors.argmin()]}")
    print_table(["step", "error", "CRPS", "misses", "time", "best error"], table)


if __name__ == "__main__":
    main()
