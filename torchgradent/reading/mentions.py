"""What one line of text says about the outputs that it names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from torchgradent.reading import words
from torchgradent.reading.statements import Statement, Token, statements, tokens_of
from torchgradent.tables.names import UNITS, name_key

MAX_LABEL = 300  # Characters.
END_OF_WORD = re.compile(r"[.!?)\]]*+(?!\S)")


class Label(NamedTuple):
    """How a program's label names an output.

    Attributes:
        output: The output's own name.
        spelling: The name as the program writes it, perhaps in another case.
        before, after: The words beside it that may change its meaning, as in `max Cd`.
        bracket: What follows in brackets, as in `P (bar)`, with any space before it.
    """

    output: str
    spelling: str
    before: str = ""
    after: str = ""
    bracket: str = ""

    def __str__(self) -> str:
        return f"{self.before} {self.spelling} {self.after}".strip() + self.bracket

    @property
    def is_another_quantity(self) -> bool:
        """Whether the words beside the name make it that of something else, as in `max Cd` and
        `kinetic energy`. They do not if they read as a sentence, as in `Cd is` and `new Cd`."""
        if self.bracket and not self.bracket.startswith(" "):
            return True
        beside = f"{self.before} {self.after}".strip()
        if re.search(r"(?<!\S)[/*](?!\S)", beside):
            return True
        if self.after[1:] and words.COUNTER.fullmatch(self.after):
            return True
        if re.fullmatch(r"[A-Za-z-]+(?: [A-Za-z-]+)?", beside) and not words.has(
            words.SUCCEEDING, beside
        ):
            return True
        kinds = words.ABOUT, words.STATISTIC, words.NEUTRAL
        is_known = all(any(kind.fullmatch(w) for kind in kinds) for w in words.words_of(beside))
        return is_known and any(words.has(kind, beside) for kind in kinds[:2])

    @property
    def lasting_part(self) -> str:
        """The label without its unit, or any word that may number the run, as `case_01` does."""
        before = re.sub(r"\S*\d\S*", "#", self.before)
        return str(self._replace(before=before, bracket=""))


class Mention(NamedTuple):
    """What one line says about one output.

    Attributes:
        label: How it names the output.
        kind: It gives a `"value"`, is a `"notice"` that there is none, or is `"unclear"`.
        statement: For a value, the statement that gives it.
    """

    label: Label
    kind: Literal["value", "notice", "unclear"]
    statement: Statement | None = None


class Names:
    """Finds the names of the `outputs` in text. The names of `inputs` are told apart from them."""

    def __init__(self, outputs: Collection[str], inputs: Collection[str] = ()) -> None:
        self.outputs = set(outputs)
        self._known = {*outputs, *inputs}
        self._by_key: dict[str, list[str]] = {}
        for name in outputs:
            self._by_key.setdefault(_key(name), []).append(name)
        longest_first = sorted(outputs, key=len, reverse=True)
        choices = "|".join(map(_pattern, longest_first)) or "(?!)"
        self.pattern = re.compile(rf"(?<!\w)(?:{choices})(?!\w)")

    def are_in(self, text: str) -> bool:
        """Returns whether a long text has any of the names, faster than `pattern` alone."""
        lower = text.lower()
        has_letters = any(name.lower().partition(" ")[0] in lower for name in self.outputs)
        return has_letters and bool(self.pattern.search(text))

    def labels(self, text: str) -> Iterator[Label]:
        """Yields a `Label` for each output that a label, or a column's name, may stand for."""
        if text in self._known:
            yield from [Label(text, text)] * (text in self.outputs)
            return
        for found in self.pattern.finditer(text if len(text) <= MAX_LABEL else ""):
            before, after, bracket = text[: found.start()], text[found.end() :], ""
            if units := UNITS.search(after):
                after, bracket = after[: units.start()], units[0]
            if before[-1:].strip() or after[:1].strip():  # It is part of a longer name.
                continue
            if bracket.startswith(" ") and _is_neutral(bracket, words.CONCLUSIVE):
                bracket = ""
            before = " ".join(
                word for word in re.findall(r"\[.*?\]|\S+", before) if not _says_nothing(word)
            )
            after = "" if after.strip().lower() in ("value", "final") else after.strip()
            for output in self._outputs_spelt(found[0]):
                yield Label(output, found[0], before, after, bracket)

    def _outputs_spelt(self, spelling: str) -> list[str]:
        if spelling in self._known:
            return [spelling] * (spelling in self.outputs)
        return self._by_key.get(_key(spelling), [])

    def mentions(self, line: str) -> list[Mention]:
        """Returns what a line says about the outputs, checking every place where one is named."""
        tokens = tokens_of(line)
        stated = statements(tokens, self.outputs)
        self._share_heading(stated)
        found, explained = [], list[str]()
        for statement in stated:
            explained += [statement.unit]
            for label in self.labels(statement.label):
                is_plain = not (label.before or label.after)
                if (
                    is_plain
                    or label.is_another_quantity
                    or (statement.explicit and statement.cells)
                ):
                    found.append(
                        Mention(label, "value" if statement.is_whole else "unclear", statement)
                    )
            explained += [statement.label] * (statement.label in self._known)
        explained += [mention.label.spelling for mention in found]
        everywhere = Counter(self._standing_alone(" ".join(token[0] for token in tokens)))
        loose = everywhere - Counter(self._standing_alone(" ".join(explained)))
        if loose and (kind := _meaning_of_message(tokens, stated, self)):
            outputs = ((k, spelling) for spelling in loose for k in self._outputs_spelt(spelling))
            found = [*(Mention(Label(*pair), kind) for pair in outputs), *found]
        return found

    def _standing_alone(self, text: str) -> list[str]:
        """Returns the names in a text, except those inside a longer one such as `Cl/Cd`."""
        return [
            found[0]
            for found in self.pattern.finditer(text)
            if f" {text[max(found.start() - 2, 0) : found.start()]}".endswith((" ", " (", " ["))
            and END_OF_WORD.match(text, found.end())
        ]

    def _share_heading(self, stated: Sequence[Statement]) -> None:
        """Applies a line's first word to its later statements, where it may be meant for them all.

        An example is `Residuals Cd = 1e-6, Cl = 1e-7`.
        """
        first, _, rest = stated[0].label.partition(" ") if stated else ("", "", "")
        is_plural = first.endswith("s") and words.has(words.ABOUT, first)
        is_about_an_output = words.has(words.ABOUT, first) and self.pattern.search(rest)
        for statement in stated[1:] if rest and (is_plural or is_about_an_output) else ():
            statement.heading = f"{first} {statement.heading}"


def _key(name: str) -> str:
    """Returns the key for matching a name. Case matters only for one letter, as in `t` and `T`."""
    return name if len(name) == 1 else name_key(name)


def _pattern(name: str) -> str:
    spaced = r"\s+".join(map(re.escape, name.split()))
    return spaced if len(name) == 1 else f"(?i:{spaced})"


def _is_neutral(text: str, kind: re.Pattern[str]) -> bool:
    found = words.words_of(text)
    return bool(found) and all(map(kind.fullmatch, found))


def _says_nothing(word: str) -> bool:
    """Returns whether a word before a name keeps its meaning, as `final`, `[INFO]` and `-->` do."""
    if word in ("WARNING", "WARN", "NOTICE", "TRACE"):  # These are the levels of a logger.
        return True
    if word.startswith("["):
        return not words.has(words.ABOUT, word) and not words.has(words.STATISTIC, word)
    return word not in "/*" and all(map(words.NEUTRAL.fullmatch, words.words_of(word)))


def _meaning_of_message(
    tokens: Sequence[Token], stated: Sequence[Statement], names: Names
) -> Literal["notice", "unclear"] | None:
    """Classifies a line that names an output outside any statement.

    It returns `None` if the line is harmless: it reports no failure, and each of its numbers
    clearly belongs to something else.
    """
    taken = {
        statement.cells[0].start
        for statement in stated
        if statement.explicit
        and len(statement.cells) == 1
        and not _is_neutral(statement.label, words.NEUTRAL)
    }
    texts = ["", *(token[0] for token in tokens), ""]
    for token, before, after in zip(tokens, texts, texts[2:], strict=False):
        is_number = re.match(r"[(\[~≈<>]*[+-]?\.?\d", token[0]) and token.start() not in taken
        if is_number and not _is_explained(token[0], before, after, names):
            return "unclear"
    return "notice" if words.has(words.FAILURE, tokens[0].string) else None


def _is_explained(number: str, before: str, after: str, names: Names) -> bool:
    """Returns whether a number is a count, a duration, a tolerance, or the time of day."""
    if re.search(r"\d:\d\d|\d-\d\d-\d", number) or words.has(words.COUNTER, number):
        return True
    if names.pattern.fullmatch(before):
        return bool(words.COUNTER.fullmatch(after.rstrip(".")) and after[1:])
    is_duration = re.search(r"\d ?(?:m?s|secs?|seconds)\b", f"{number} {after}")
    is_count = after[1:] and words.COUNTER.fullmatch(after.rstrip("."))
    is_labelled = words.COUNTER.fullmatch(before) or words.ABOUT.fullmatch(before)
    return bool(is_count or is_labelled or (is_duration and (before == "in" or "(" in number)))


@lru_cache(maxsize=256)
def heading_kind(heading: str) -> Literal["plain", "unknown", "about"]:
    """Classifies a heading by its effect on the names under it.

    A `"plain"` heading, such as `step 5` or `Final results`, leaves their meaning alone. One that
    is `"about"` them, such as `Residuals`, changes it. Any other is `"unknown"`.
    """
    unmeasured = re.sub(r"\S+ [+-]?\d*\.?\d+(?:[eE][+-]?\d+|(?<=\.\d)\d*)(?!\S)", " ", heading)
    if words.has(words.ABOUT, unmeasured) or words.has(words.STATISTIC, unmeasured):
        return "about"
    found = words.words_of(re.sub(r"\S*\d\S*", " ", unmeasured))
    is_known = all(words.NEUTRAL.fullmatch(w) or words.COUNTER.fullmatch(w) for w in found)
    return "plain" if is_known or any(map(words.CONCLUSIVE.fullmatch, found)) else "unknown"
