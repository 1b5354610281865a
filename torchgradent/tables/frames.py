"""Converts rows to a data frame."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas


def free_name(name: str, taken: Collection[str]) -> str:
    """Returns `name`, with underscores appended until it is not among the `taken` names."""
    while name in taken:
        name += "_"
    return name


def to_pandas(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pandas.DataFrame:
    """Converts rows to a pandas frame. A curve becomes one cell, which holds an array."""
    try:
        import numpy as np  # The command line starts without it.
        import pandas
    except ImportError as error:
        raise ImportError(
            "Data frames need pandas. Install it with `pip install pandas`."
        ) from error
    cells = [
        {
            name: np.array(value) if isinstance(value, tuple) else value
            for name, value in row.items()
        }
        for row in rows
    ]
    return pandas.DataFrame(cells, columns=list(columns))
