"""Print notes, tables and progress bars in the terminal.

Ids and file names come from outside, so they are always shown literally: Rich's markup is not
interpreted in them, and control characters are escaped.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from streamdeen.text import printable


def console(*, stderr: bool = False) -> Console:
    """Return a Rich console that interprets no markup or emoji codes, and highlights nothing."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def note(text: str) -> None:
    """Print one line on standard error, where it does not mix with output that is piped."""
    console(stderr=True).print(printable(text), soft_wrap=True)


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Build a Rich table whose title and cells are shown literally."""
    result = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD)
    result.min_width = min(len(title), 100)
    for header in headers:
        result.add_column(Text(header), overflow="fold")
    for row in rows:
        result.add_row(*(Text(printable(cell)) for cell in row))
    return result


def format_metric(value: float | None) -> str:
    """Format an accuracy metric with three decimals, or as a dash if it is undefined."""
    return "-" if value is None else f"{value:.3f}"


@contextmanager
def progress(total: int, *, visible: bool = True) -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield a function that takes how much of `total` is done.

    The bar is drawn on standard error, and only if that is a terminal.
    """
    screen = console(stderr=True)
    hidden = not (visible and screen.is_terminal)
    with Progress(console=screen, transient=True, redirect_stdout=False, disable=hidden) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)
