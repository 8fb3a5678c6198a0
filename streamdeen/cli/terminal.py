"""Show users' text as text: no markup is read in it, and no control character gets through."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from streamdeen.text import printable


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def note(text: str) -> None:
    """One line for the person at the terminal, apart from any output that is piped."""
    console(stderr=True).print(printable(text), soft_wrap=True)


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    drawn = Table(title=Text(printable(title)), title_justify="left", box=box.SIMPLE_HEAD)
    drawn.min_width = min(len(title), 100)
    for head in heads:
        drawn.add_column(Text(head), overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    return drawn


def ratio(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


@contextmanager
def progress(total: int, *, visible: bool = True) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal's standard error, and the function that says how much is done."""
    screen = console(stderr=True)
    hidden = not (visible and screen.is_terminal)
    with Progress(console=screen, transient=True, redirect_stdout=False, disable=hidden) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)
