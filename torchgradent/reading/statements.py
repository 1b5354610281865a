"""The values that one line names: `Cd = 0.31`, `Cl: 1.1`, `Cd 0.31`, or Dakota's `0.31 Cd`."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile

from torchgradent.reading import words
from torchgradent.reading.words import VALUE

Token = re.Match[str]
TOKEN = re.compile(
    r"(?P<operator>\.(?: ?\.){2,}+(?:\s*+[=:])?|[=:])"
    r"|(?:\([^()=]*+\)|\[[^\[\]=]*+\]|(?<=\d)[,:](?=\d)|(?!\.\.\.)[^\s=:,;|{}()\[\]])++"
    r"|(?P<separator>\S)"
)
QUOTED = re.compile(r"(?<![\w'])'([^']*+)'|\"")
FULL_STOP = re.compile(r"[+-]?\d*\.\d+(?:[ed][+-]?\d+)?\.|[a-z]+\.", re.IGNORECASE)
# After a number, these show that the value is not that number alone.
ARITHMETIC = re.compile(
    r"\s*+(?:(?:[x\N{MULTIPLICATION SIGN}*·/^]|[-=]>|→|to)\s*+[+-]?\.?\d"
    r"|[eEdD] ?[+-]?\d++\b(?!\s*+[=:])|[+-] ++[ij]?\.?\d|(?:thousand|million|billion)\b)"
)
# A label has at most this many words.
MAX_WORDS = 12


@dataclass
class Statement:
    """A label and its values.

    Attributes:
        label: The words that name the values.
        cells: Where the values are in the line. There are none in `Cd = diverged`.
        heading: The words that introduce it on its line, as in `Residuals: Cd = 1e-6`.
        unit: The unit after the values, if there is one.
        explicit: Whether `=`, `:` or a row of dots ties the label to the values.
        is_whole: Whether the cells are all of the value, which they are not in `Cd = 3 x 10^2`.
        is_reversed: Whether the value stands before the label, as Dakota has it.
        is_open: Whether the line ends at the operator, so that the values may be under it.
    """

    label: str
    cells: list[slice] = field(default_factory=list)
    heading: str = ""
    unit: str = ""
    explicit: bool = True
    is_whole: bool = True
    is_reversed: bool = False
    is_open: bool = False


def tokens_of(line: str) -> list[Token]:
    """Splits a line into words, operators and separators, dropping quotes but keeping primes."""
    if "'" in line or '"' in line:
        line = QUOTED.sub(lambda quoted: " " if quoted[1] is None else f" {quoted[1]} ", line)
    return list(TOKEN.finditer(line))


def statements(tokens: Sequence[Token], wanted: Collection[str]) -> list[Statement]:
    """Returns a line's statements. `wanted` names are recognised even if they contain a number."""
    found: list[Statement] = []
    phrase: list[str] = []
    heading = ""
    position = rest = 0
    while position < len(tokens):
        token = tokens[position]
        position += 1
        if token["separator"]:
            phrase = []
            heading = "" if token[0] in ";|}" else heading
        elif not token["operator"]:
            phrase = [*phrase[-MAX_WORDS:], token[0]]
        else:
            statement = Statement(_label(phrase, wanted), heading=heading)
            after = _read_values(statement, tokens, position)
            if after is None:
                heading = " ".join([heading, *phrase]).strip()[-200:]
                rest = position
            else:
                found.append(statement)
                position = after
            phrase = []
    return found or list(_side_by_side(tokens[rest:], heading, wanted))


def _is_word(tokens: Sequence[Token], position: int) -> bool:
    return position < len(tokens) and tokens[position].lastgroup is None


def _is_value(tokens: Sequence[Token], position: int) -> bool:
    return position < len(tokens) and bool(VALUE.fullmatch(tokens[position][0]))


def _words_before_operator(tokens: Sequence[Token], start: int) -> int:
    """Returns how many words from `start` on form the next statement's label, or 0 if none do."""
    for position in range(start, min(start + MAX_WORDS, len(tokens))):
        if tokens[position].lastgroup or _is_value(tokens, position):
            return position - start if tokens[position]["operator"] else 0
    return 0


def _read_values(statement: Statement, tokens: Sequence[Token], start: int) -> int | None:
    """Fills in what follows an operator, and returns the position after it. Returns `None` if the
    operator ends a heading or a message, and not a label."""
    operator = tokens[start - 1][0]
    if _is_value(tokens, start):
        return _read_numbers(statement, tokens, start)
    if start == len(tokens):
        statement.is_open = True
        return None if operator.endswith(".") else start
    word = tokens[start]
    if word[0][0] in "([":
        inner = list(re.compile(r"[^\s,;()\[\]]+").finditer(word.string, *word.span()))
        if inner and all(VALUE.fullmatch(cell[0]) for cell in inner):
            statement.cells = [slice(*cell.span()) for cell in inner]
            statement.unit = _unit(tokens, start + 1)
            return start + 1
    following = [token[0] for token in takewhile(lambda t: t[0] != ",", tokens[start : start + 9])]
    has_digits = any(map(str.isdigit, "".join(following)))
    label_follows = _words_before_operator(tokens, start)
    if not operator.endswith("=") and not words.has(words.FAILURE, word[0]):
        is_message = operator.endswith(".") or words.has(words.CONCLUSIVE, word[0])
        if is_message or has_digits or label_follows or word[0] in "{[":
            return None
    if label_follows == 1:
        return start
    statement.is_whole = not has_digits or label_follows > 0 or words.has(words.FAILURE, word[0])
    return start + _is_word(tokens, start)


def _read_numbers(statement: Statement, tokens: Sequence[Token], start: int) -> int:
    places = [start]
    while True:
        following = places[-1] + 1
        has_comma = following < len(tokens) and tokens[following][0] == ","
        following += has_comma
        if not _is_value(tokens, following):
            break
        # In `Cd = 0.31, 200 iterations`, the last number belongs to the word after it.
        if _is_word(tokens, following + 1) and not _is_value(tokens, following + 1):
            word = tokens[following + 1][0]
            if words.COUNTER.fullmatch(word) and len(word) > 1:
                break
            if has_comma and len(places) == 1:
                break
        places.append(following)
    last = tokens[places[-1]]
    statement.cells = [_cell(tokens[place]) for place in places]
    statement.is_whole = not ARITHMETIC.match(last.string, last.end())
    statement.unit = _unit(tokens, places[-1] + 1)
    end = places[-1] + 1 + bool(statement.unit)
    # A duration may come in parts, as `2 min 30 s` does, and `40 iterations` is only a count.
    has_comma = end < len(tokens) and tokens[end][0] == "," and statement.unit.startswith("day")
    is_a_count = statement.unit.endswith("s") and words.has(words.COUNTER, statement.unit)
    if statement.unit and (is_a_count or _is_value(tokens, end + has_comma)):
        statement.is_whole = is_a_count and words.has(
            words.COUNTER, statement.label[1:] and statement.label
        )
    statement.heading += _remark(tokens, end)
    return end


def _remark(tokens: Sequence[Token], start: int) -> str:
    """Returns the words that qualify a value from behind, as in `Cd = 0.3 (experiment)`."""
    found = []
    for position in range(start, min(start + MAX_WORDS, len(tokens))):
        if not _is_word(tokens, position) or re.search(r"\d", tokens[position][0]):
            break
        if _words_before_operator(tokens, position):
            break
        found.append(tokens[position][0])
    remark = " ".join(found)
    is_a_clause = words.has(words.MESSAGE, remark)
    is_a_clause &= not words.has(words.ABOUT, remark) and not words.ALARM.search(remark)
    is_a_label = _is_value(tokens, start + len(found))
    return "" if is_a_clause or is_a_label or not words.words_of(remark) else f" {remark}"


def _cell(token: Token) -> slice:
    """Returns a value's span in its line, without any full stop that ends the sentence."""
    return slice(token.start(), token.end() - bool(FULL_STOP.fullmatch(token[0])))


def _unit(tokens: Sequence[Token], position: int) -> str:
    """Returns the unit at this position. An unknown word counts if it ends its statement."""
    if not _is_word(tokens, position) or _words_before_operator(tokens, position) == 1:
        return ""
    word = tokens[position][0].rstrip(".")
    if words.UNIT.fullmatch(inner := word.strip("()[] ")):
        return inner
    is_known = any(words.has(kind, word) for kind in (words.NEUTRAL, words.MESSAGE, words.ABOUT))
    return (
        word if word[:1].isalpha() and not is_known and not _is_word(tokens, position + 1) else ""
    )


def _label(phrase: list[str], wanted: Collection[str]) -> str:
    """Returns the words after a phrase's last number, such as `Cd` in `iteration 5 Cd`.

    A longer ending of the phrase is returned if it is one of the `wanted` names.
    """
    starts = [0, *(i for i in range(1, len(phrase)) if VALUE.fullmatch(phrase[i - 1]))]
    labels = [" ".join(phrase[start:]).lstrip("#%*! ") for start in starts]
    return next((label for label in labels if label in wanted), labels[-1])


def _side_by_side(
    tokens: Sequence[Token], heading: str, wanted: Collection[str]
) -> Iterator[Statement]:
    """Yields statements with no operator, such as `Cd 0.31`, if the line has nothing else."""
    tokens = [token for token in tokens if not token.lastgroup]
    kinds = "".join("n" if VALUE.fullmatch(token[0]) else "w" for token in tokens)
    if re.fullmatch("(?:nw)++|(?:wn)++", kinds):
        for pair in zip(tokens[::2], tokens[1::2], strict=True):
            cell, word = pair if kinds[0] == "n" else pair[::-1]
            is_reversed = kinds[0] == "n"
            yield Statement(
                word[0], [_cell(cell)], heading, explicit=False, is_reversed=is_reversed
            )
    elif re.fullmatch("w++n++w?", kinds):
        start, stop = kinds.index("n"), kinds.rindex("n") + 1
        if (
            stop == len(tokens)
            or len(tokens[-1][0]) == 1
            or not words.COUNTER.fullmatch(tokens[-1][0])
        ):
            label = _label([token[0] for token in tokens[:start][-MAX_WORDS:]], wanted)
            cells = [_cell(token) for token in tokens[start:stop]]
            yield Statement(label, cells, heading, _unit(tokens, stop), explicit=False)
