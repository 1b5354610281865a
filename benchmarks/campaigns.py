"""Whole campaigns on the real simulators: to emulate them, and to find a level."""

from __future__ import annotations

from statistics import mean

import numpy as np

from benchmarks import simulators as real
from benchmarks.jobs import run_jobs
from benchmarks.results import Results, open_results, parser, seed_range, typical, with_interval

GLOBAL = ("default", "alc")
LEVEL = ("level", "straddle")


def thirds(simulator: real.Simulator) -> list[int]:
    third = simulator.budget // 3
    return [third, 2 * third, 3 * third]


def level_budget(simulator: real.Simulator) -> int:
    return {2: 30, 3: 40, 4: 50, 5: 60}.get(simulator.dim, 70)


def job(simulator: real.Simulator, method: str, seed: int) -> dict:
    sizes = {level_budget(simulator), *(thirds(simulator) if method in GLOBAL else ())}
    own = {
        "default": {},
        # This is ALC with the default's candidates and shortcuts, and no entropy or distance.
        "alc": {"without": ["front", "gap_term"]},
        "level": {"level": simulator.level},
        "straddle": {"strategy": "straddle"},
    }
    common = {"task": "campaign", "simulator": simulator.name, "seed": seed, "sizes": sorted(sizes)}
    return common | {"maps": True, "refit": False} | own[method]


def report(results: Results, seeds: range) -> None:
    def at(simulator: real.Simulator, method: str, name: str, n: int = 0) -> list[float]:
        rows = results.rows(seeds, simulator=simulator.name, method=method)
        return [(row | row["stages"][str(n or thirds(simulator)[-1])])[name] for row in rows]

    def stagewise(method: str, name: str) -> list[float]:
        return [x for s in real.SHARP for n in thirds(s) for x in at(s, method, name, n)]

    table = []
    for s in real.SHARP:
        ours, alc = (typical(at(s, method, "error")) for method in GLOBAL)
        cliff, alc_cliff = (typical(at(s, method, "cliff_error")) for method in GLOBAL)
        # A share of none is counted as half a test point.
        shares = (at(s, m, "wrong_side", level_budget(s)) for m in (*LEVEL, "default"))
        wrong, *others = (typical(max(x, 1 / 4096) for x in xs) for xs in shares)
        table.append([s.name, thirds(s)[-1], ours, ours / alc, cliff / alc_cliff])
        table[-1] += [level_budget(s), wrong, *(wrong / other for other in others)]
    header = ["simulator", "runs", "error", "/ ALC's", "on the cliff, / ALC's"]
    header += ["`level=`: runs", "wrong side", "/ the straddle's", "/ the default's"]
    columns = zip(header, zip(*table, strict=True), strict=True)
    overall = [with_interval(np.array(own)) if "/" in title else "" for title, own in columns]
    results.print_table(header, [*table, ["all", *overall[1:]]])

    table = []
    for method in (method for method in GLOBAL if results.rows(seeds, method=method)):
        coverages = stagewise(method, "coverage")
        pairs = zip(stagewise(method, "error"), stagewise(method, "estimate"), strict=True)
        row = [mean(c >= 0.85 for c in coverages), min(coverages)]
        row += [
            typical(stagewise(method, "crps")),
            mean(0.5 <= e / x <= 2 for e, x in pairs),
        ]
        table.append([method, *row, mean(x for s in real.SHARP for x in at(s, method, "overlap"))])
    header = ["design", "stages that cover 0.85", "least coverage", "CRPS"]
    results.print_table([*header, "error estimated within 2x", "overlap of the map"], table)


def main() -> None:
    flags, methods = parser("campaigns", __doc__, seeds=2), [*GLOBAL, *LEVEL]
    flags.add_argument("--only", nargs="*", choices=methods, default=methods, help="what to run")
    args = flags.parse_args()
    results, seeds = open_results(args), seed_range(args)
    for seed in seeds:
        for simulator in real.SHARP:
            for method in args.only:
                key = {"simulator": simulator.name, "method": method, "seed": seed}
                if results.is_missing(**key):
                    run_jobs(results, [job(simulator, method, seed)], [key])
    results.require_rows(seeds)
    report(results, seeds)


if __name__ == "__main__":
    main()
