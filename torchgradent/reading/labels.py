"""The names that a program gives to values, whether or not any output has them."""

from __future__ import annotations

import re
from pathlib import Path

from torchgradent.reading import printed
from torchgradent.reading.statements import statements, tokens_of

# At most this many labels are kept.
MAX_LABELS = 2000
# These words are stripped from the start of a label.
EMPTY_WORDS = re.compile(r"^(?:(?:[^\w\s]+|\[.*?\]|final|converged|computed|result|the) )+", re.I)
DIGITS_IN_NAMES = re.compile(r"[A-CF-Za-cf-z_(\[]\d+|\b[DEde]\d+")


def stated_labels(path: Path) -> dict[str, bool]:
    """Returns each label in a file, and whether it may name a result rather than a count.

    Only the end of a long file is read.
    """
    is_short = path.stat().st_size <= printed.MAX_LINE
    labels: dict[str, bool] = {}
    seen: set[tuple[str, ...]] = set()
    for _, block in printed.numbered_blocks(path, None if is_short else lambda _: False):
        shapes = block.translate(printed.ZEROS).split("\n")
        for line, shape in zip(block.split("\n"), shapes, strict=True):
            key = shape, *DIGITS_IN_NAMES.findall(line)
            if key in seen or len(labels) >= MAX_LABELS:
                continue
            seen.add(key)
            for statement in statements(tokens_of(line), ()):
                if statement.cells and (label := EMPTY_WORDS.sub("", statement.label)):
                    is_real = statement.explicit or "." in line[statement.cells[0]]
                    labels[label] = labels.get(label, False) or is_real
    return labels
