"""The words of a solver's log that the reader knows. Each pattern matches one whole word."""

from __future__ import annotations

import re

from torchgradent.reading.printed import INFINITE, MISSING


def _any_of(*lists: str) -> re.Pattern[str]:
    return re.compile("|".join(" ".join(lists).split()), re.IGNORECASE)


def words_of(text: str) -> list[str]:
    """Returns the sequences of letters in a text."""
    return re.findall(r"[^\W\d_]+", text)


def has(kind: re.Pattern[str], text: str) -> bool:
    """Returns whether any word of the text matches the pattern `kind`."""
    return any(map(kind.fullmatch, words_of(text)))


# A word that stands where a number should. It may turn out to be no number, as `1.5k` does.
VALUE = re.compile(rf"[+-]?\.?\d.*|(?!--)(?:{INFINITE}|{MISSING})\.?", re.IGNORECASE)
# These announce a result, so `final Cd` is Cd.
CONCLUSIVE = _any_of(
    "final converged computed calculated results? solution summary outputs? done finished",
    "completed? success(?:ful)? ok info debug",
)
# These join other words, and are typical of a sentence and not of a header.
JOINING = _any_of(
    "the an and or of for in on at to by with from after before since is was are were now than"
)
# These count a solver's steps.
COUNTER = _any_of(
    "its? itns? itrs? iters? iterations? n?steps? timesteps? cycles? sweeps? inc increments?",
    "epochs? generations? stage pass time t index idx i k n",
)
# These may stand before a name, and leave it the name of the same quantity.
NEUTRAL = _any_of(CONCLUSIVE.pattern, JOINING.pattern, "solver values? last latest current")
# With one of these, a name is that of a statistic of the output.
STATISTIC = _any_of("max(?:imum)? min(?:imum)? mean averaged? avg rms peak median total")
# These occur in reports of computing time and resources.
TIMING = _any_of(
    "cpu wall clock elapsed execution timings? runtime analysis memory cores? threads? procs"
)
# With one of these, a name means a related quantity, such as a residual, and never the output.
ABOUT = _any_of(
    "res resid residuals? err errors? d deltas? changes? diff differences? tol tolerances? ref",
    "references? targets? initial previous prev old std sd stddev variances? uncertaint(?:y|ies)",
    "sigma rel relative abs absolute gradients? derivatives? sensitivit(?:y|ies) limits? bounds?",
    "guess expected exact norms? ratio",
    TIMING.pattern,
)
# A message with one of these withdraws the value of any output that it names.
FAILURE = _any_of(
    r"not cannot unable fail\w* diverg\w* unconverged undefined invalid unavailable missing",
    r"overflow\w* unreliable discard\w* reject\w* abort\w* blew nanq? inf none null",
)
# These mark a line as a message, wherever in it they stand.
MESSAGE = _any_of(
    JOINING.pattern,
    FAILURE.pattern,
    r"\w{3,}(?<!e)ed warning note notice restart\w* retry\w* cutback checkpoint new done ok",
)

# Beside a name, these may mean a later value of the same quantity, as in `corrected Cd`.
SUCCEEDING = _any_of(
    MESSAGE.pattern,
    COUNTER.pattern,
    r"\w+ing best next true actual real net overall optim\w+ steady end fine finest then still",
    "equals becomes stays remains reache[sd] gives",
)
# These mark a value as the solver's final one.
FINAL = _any_of("final converged")
# Unlike the patterns above, this finds a phrase. It says that the solver has not succeeded.
ALARM = re.compile(
    r"\b(?:not converge|unconverged|diverged|convergence (?:has )?(?:fail|not )|no convergence"
    r"|failed to converge|fatal\b)",
    re.IGNORECASE,
)

_PREFIXED = (
    "[GMkhdcmuµμnpf]?(?:m|g|s|A|K|mol|Hz|N|Nm|Pa|J|Wh?|C|V|F|H|T|S|L|l|eV|bar|cal|rad|[Oo]hms?|Ω)"
)
_PLAIN = (
    "%|°[CFK]?|deg(?:rees|[CF])?|[kM]?[ps]si|ksi|psf|atm|[Tt]orr|mmHg|lb[fms]?|kips?|ft|inch(?:es)?"
    "|rpm|dB|ppm|hp|counts|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?|years?|Ha|Ry|Å"
)
_FACTOR = rf"(?:{_PREFIXED}|{_PLAIN})(?:\^?-?\d|[²³])?"
# A physical unit, such as `kPa` or `W/m2`.
UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[/*.·-]{_FACTOR})*")
