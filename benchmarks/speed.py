"""Time as users meet it: beside an earlier release, a stock `SingleTaskGP` and dgpsi, in one run.

Use a quiet machine.
"""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean

import torch

from benchmarks.dgpsi_client import Dgpsi
from benchmarks.jobs import run_jobs
from benchmarks.measuring import fixed_runs, hypercube
from benchmarks.results import Results, open_results, parser, seed_range
from benchmarks.simulators import NAMED
from benchmarks.versions import commit_of

# Version 0.3.0.
RELEASE = "dfa2d44"
SMALL = {"task": "in_botorch", "simulator": "supercritical_cp", "n": 100}
LARGE = {"task": "in_botorch", "simulator": "two_phase_pipe", "n": 300}
CAMPAIGN = {"task": "campaign_time", "simulator": "supercritical_cp", "n": 60}
REPORT = {"task": "report_time", "simulator": "two_phase_pipe", "n": 100}
ROWS = {
    "`LogExpectedImprovement` with its gradient at 8 points, 300 runs in 5-D": (LARGE, "logei"),
    "`qLogNoisyExpectedImprovement` likewise, q = 2, 100 runs in 2-D": (SMALL, "lognei"),
    "`GradEnt` on 5,000 candidates, 300 runs in 5-D": (LARGE, "gradent"),
    "A fit of 100 runs in 2-D": (SMALL, "fit"),
    "A fit of 300 runs in 5-D": (LARGE, "fit"),
    "Means and variances at 2,048 points, from 100 runs": (SMALL, "predict"),
    "The same from 300 runs": (LARGE, "predict"),
    "A 60-run campaign in 2-D": (CAMPAIGN, "campaign"),
    "The same while another process holds a core": (CAMPAIGN, "beside"),
    "`report`, for 100 runs of two outputs in 5-D": (REPORT, "report"),
}


def warm_dgpsi() -> Dgpsi:
    """Has it compile everything that is about to be timed."""
    X, rival = hypercube(12, 2, 0), Dgpsi("dgpsi[0,1]")
    rival.fit(X[:10], X[:10].sum(-1), 0, iterations=5)
    rival.predict(X)
    rival.seconds = 0.0
    return rival


def dgpsi_times(simulator: str, n: int, seed: int) -> dict:
    X, y = map(torch.from_numpy, fixed_runs(NAMED[simulator], seed, n))
    (rival := warm_dgpsi()).fit(X, y, seed)
    fit = rival.seconds
    rival.predict(torch.from_numpy(NAMED[simulator].test_set[0]))
    return {"fit": fit, "predict": rival.seconds - fit}


def main() -> None:
    flags = parser("speed", __doc__, seeds=1)
    flags.add_argument("--against", default=RELEASE, help="the earlier version")
    args = flags.parse_args()
    if args.device.type != "cpu":
        flags.error("This times the CPU. For another device, use `benchmarks.scaling`.")
    results, seeds = open_results(args), seed_range(args)
    # The earlier version's rows are of the same run, so they are filed under this commit too.
    earlier, commit = commit_of(args.against), results.commit
    for seed in seeds:
        for job in (SMALL, LARGE, CAMPAIGN, REPORT):
            job = job | {"seed": seed}
            for name, version in ((earlier, earlier), ("ours", commit)):
                run_jobs(results, [job], [job | {"by": name}], one_thread=False, version=version)
            if job["task"] == "in_botorch":
                theirs = partial(dgpsi_times, job["simulator"], job["n"], seed)
                results.ensure(theirs, **job, by="dgpsi")

    rows = []
    for work, (job, name) in ROWS.items():
        ours = _typical(results, seeds, name, job, "ours")
        others = (name, earlier), (name, "dgpsi"), (f"stock_{name}", "ours")
        times = (_typical(results, seeds, own, job, by) for own, by in others)
        rows.append([work, ours, *(time / ours if time else "" for time in times)])
    header = ["work", "seconds", f"times faster than {earlier}", "than dgpsi"]
    results.print_table([*header, "than a `SingleTaskGP`"], rows)


def _typical(results: Results, seeds: range, name: str, job: dict, by: str) -> float:
    """Returns a time's geometric mean over the seeds, or 0 if it is not measured."""
    times = [row[name] for row in results.rows(seeds, **job, by=by) if name in row]
    return geometric_mean(times) if times else 0.0


if __name__ == "__main__":
    main()
