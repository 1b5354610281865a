"""Every emulator on the same Latin hypercube runs of each real simulator."""

from __future__ import annotations

import time
from functools import partial
from statistics import geometric_mean, mean

from benchmarks import simulators as real
from benchmarks.metrics import value_scores
from benchmarks.results import Results, parser, print_table, seed_range
from benchmarks.rivals import RIVALS
from benchmarks.sizes import measure

OURS = "torchgradent"
METHODS = [OURS, *RIVALS]


def by_rival(rival, simulator: real.Simulator, seed: int) -> dict:
    X, (U, truth) = (
        real.latin_hypercube(simulator.fixed_size, simulator.dim, seed),
        simulator.test_set,
    )
    y, start = simulator(X), time.perf_counter()
    means, variances = rival(X, (y - y.mean()) / y.std(), U, seed)
    row = {"seconds": time.perf_counter() - start}
    return row | value_scores(y.mean() + y.std() * means, y.var() * variances, truth)


def best_rows(results: Results, seeds: range, simulator: real.Simulator, method: str) -> list[dict]:
    """Of the variant with the least error, among those that have run on the most seeds."""
    rows = results.rows(seeds, simulator=simulator.name, method=method)
    groups = [[r for r in rows if r["variant"] == v] for v in {row["variant"] for row in rows}]
    return min(groups, key=lambda g: (-len(g), geometric_mean(r["error"] for r in g)), default=[])


def run(results: Results, seeds: range, seed: int, simulator: real.Simulator, method: str) -> None:
    if method == OURS:
        variants = {"": partial(measure, "fixed", simulator.name, {"n": simulator.fixed_size})}
    else:
        variants = {k: partial(by_rival, rival, simulator) for k, rival in RIVALS[method].items()}
    if method == "dgpsi" and seed != seeds[0]:  # It is slow, so the first seed chooses its range.
        better = best_rows(results, seeds[:1], simulator, method)[0]["variant"]
        variants = {better: variants[better]}
    for variant, job in variants.items():
        key = {"simulator": simulator.name, "method": method, "variant": variant, "seed": seed}
        results.ensure(partial(job, seed), **key)


def report(results: Results, seeds: range) -> None:
    def figure(simulator: real.Simulator, method: str, name: str = "error") -> float:
        values = [row[name] for row in best_rows(results, seeds, simulator, method)]
        return (mean if name == "coverage" else geometric_mean)(values or [float("nan")])

    table = []
    for simulator in real.ALL:
        ours, *others = (figure(simulator, method) for method in METHODS)
        title = f"{simulator.name}{' *' * (simulator in real.HELD_OUT)}, {simulator.dim}-D"
        coverage = figure(simulator, OURS, "coverage")
        table.append([title, ours, *others, ours / min(others), coverage])
    columns = list(zip(*table, strict=True))
    table.append(["all", *map(geometric_mean, columns[1:-1]), mean(columns[-1])])
    for name, average in (("crps", geometric_mean), ("coverage", mean)):
        table.append([name, *(average(figure(s, m, name) for s in real.ALL) for m in METHODS)])
    print_table(["error", *METHODS, "ours / best other", "our coverage"], table)
    ratios = [r["error"] / r["estimate"] for r in results.rows(seeds, method=OURS)]
    close = mean(0.5 <= ratio <= 2 for ratio in ratios)
    print(f"True / estimated error: {min(ratios):.2g} to {max(ratios):.2g}; ", end="")
    print(f"within a factor of two in {close:.0%}")


def main() -> None:
    flags = parser("fixed", __doc__, seeds=3)
    flags.add_argument("--only", nargs="*", choices=METHODS, default=METHODS, help="what to run")
    args = flags.parse_args()
    results, seeds = Results(args.results), seed_range(args)
    for seed in seeds:
        for simulator in real.ALL:
            for method in args.only:
                run(results, seeds, seed, simulator, method)
    report(results, seeds)


if __name__ == "__main__":
    main()
