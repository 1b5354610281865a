"""What each training step gains, by a fractional factorial design on each simulator.

Each of eight fits has some of up to seven steps switched off, so every fit informs every step. That
takes a quarter of the fits that one step at a time would. The steps are dealt to the columns of the
design anew for each simulator, so that an interaction of two does not always pass for a third.
"""

from __future__ import annotations

import zlib

import numpy as np
from scipy.linalg import hadamard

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
        row["least"] = min(stage[1] for stage in row.get("stages", [[0, row["coverage"]]]))
        row["stage_error"] = np.exp(
            np.mean([np.log(s[0]) for s in row.get("stages", [[row["error"]]])])
        )

    def gains(step: str, score: str) -> np.ndarray:
        """For each simulator, the score with the step over the score without it."""
        signed = [np.log(row[score]) * (-2 if step in row["without"] else 2) for row in rows]
        return np.exp(np.reshape(signed, (args.seeds, len(names), 8)).mean((0, 2)))

    table = []
    for step in steps:
        errors = gains(step, "stage_error")
        on, off = ([r["least"] for r in rows if (step in r["without"]) == flag] for flag in (0, 1))
        table.append([step, with_interval(errors), with_interval(gains(step, "crps"))])
        table[-1] += [f"{errors.min():.2f} ({names[errors.argmin()]})"]
        table[-1] += [with_interval(gains(step, "seconds"))]
        table[-1] += [f"{np.mean(np.less(on, 0.85)):.0%} / {np.mean(np.less(off, 0.85)):.0%}"]
    print_table(["step", "error", "CRPS", "best", "time", "cover under 0.85, on / off"], table)


if __name__ == "__main__":
    main()
