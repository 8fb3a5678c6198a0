"""Figures as Markdown, ready for the docs."""

from collections.abc import Iterable, Sequence

import numpy as np


def show(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    cells = [heads, *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)
    print(title, "", *lines, "", sep="\n", flush=True)


def mean_and_error(values: Sequence[float], digits: int = 3) -> str:
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"
