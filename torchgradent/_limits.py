"""The largest problems that are accepted, and the least that a campaign starts with."""

MAX_RUNS = 20_000
MAX_INPUTS = 100
MAX_LEVELS = 50  # This counts the categories of all the choices together.
MAX_FIDELITIES = 4
MAX_CURVE = 2000
MAX_OWN_POINTS = 10_000  # A curve on its own axis may have this many in one run.
MAX_SEED = 9_999_999  # Every solver takes a seed this small, and float32 holds it exactly.
MAX_SIZE = 1e100  # An output's variance, and products of that, must fit in float64.
MAX_OUTPUTS = 10_000  # Each value of a curve counts as one.
MAX_CANDIDATES = 10_000_000
MAX_DEPTH = 100  # Lists, dicts and formulas may be nested this deep.
MAX_FORMULA = 2000  # This counts characters.
MAX_EXPONENT = 100
MAX_OBJECTIVES = 4
MAX_RELIABILITY = 0.99999
MAX_HIDDEN_WIDTH = 100
MAX_IMPUTATIONS = 10_000


def starting_runs(d: int, objective: object) -> int:
    """Returns the size of the initial design. Optimisation needs only a rough map of the box."""
    return min(2 * d + 4, 5 * d) if objective else 5 * d


def enough_of_truth(d: int) -> int:
    """Returns how many high-fidelity runs give a first idea of whether a low fidelity agrees."""
    return max(d + 2, 4)


def starting_runs_by_fidelity(whole: int, d: int, count: int) -> list[int]:
    """Returns the size of the initial design at each of `count` fidelities, the lowest first.

    The lowest fidelity runs the `whole` design, and each more expensive one runs a part of it.
    """
    least = min(enough_of_truth(d), whole)
    return [*(max(whole // 2**i, least) for i in range(count - 1)), least if count > 1 else whole]


def check_runs(n: int) -> None:
    if n > MAX_RUNS:
        raise ValueError(
            f"Expected at most {MAX_RUNS:,} runs, the limit of this method, but got {n:,}. "
            "Use a subset of them."
        )
