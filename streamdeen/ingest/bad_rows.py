"""Stop at a bad row, or count it and go on, as --bad-rows says."""

from collections.abc import Iterable
from itertools import islice

from streamdeen.errors import InputError
from streamdeen.ingest.fields import flag

SHOWN = 5
"""How many of the rows that are left out are shown to the user."""


class BadRows:
    """The bad rows of one reading, which may cover several files.

    `policy` is "stop" or "skip", or None where the user has no such choice.
    """

    def __init__(self, policy: str | None = None) -> None:
        self.count = 0
        self.filtered = 0
        """How many rows were rightly left out: by --where, or as changes that make no event."""
        self._policy = policy
        self._examples: list[tuple[int, int, str]] = []
        self._file, self._files_begun = "", 0
        self._head_lines = self._skipped_lines = 0

    @property
    def examples(self) -> list[str]:
        """The first few rows that were left out, each with its file, its place and its fault."""
        return [text for _, _, text in self._examples]

    def summary(self, verb: str) -> list[str]:
        """Return lines for the user that count the bad rows and show the first few, if any."""
        rows = "1 bad row" if self.count == 1 else f"{self.count:,} bad rows"
        first = f", of which the first {SHOWN} are" if self.count > SHOWN else ""
        lines = [f"{verb} {rows}{first}:", *(f"  {example}" for example in self.examples)]
        return lines if self.count else []

    def filter_summary(self, verb: str) -> list[str]:
        """Return a line for the user that counts the rows that were filtered out, if any."""
        reason = f"by {flag('where')} or as a database's changes that make no event"
        rows = "1 row" if self.filtered == 1 else f"{self.filtered:,} rows"
        return [f"{verb} {rows}, {reason}."] if self.filtered else []

    def begin_file(self, name: str) -> None:
        """Say that the rows which follow are of another file."""
        self._file, self._files_begun = f"{name}: ", self._files_begun + 1
        self.begin_piece(0, 0)

    def begin_piece(self, head_lines: int, skipped_lines: int) -> None:
        """Say that the next text repeats the file's first lines, and then jumps over others."""
        self._head_lines, self._skipped_lines = head_lines, skipped_lines

    def locate(self, unit: str, number: int) -> str:
        """Name a line of the present piece, or a row or record, by its place in the whole file."""
        return f"{unit} {number + self._skipped_lines * (number > self._head_lines)}"

    def is_new(self, number: int) -> bool:
        """Tell whether a line of the present piece has not been read with an earlier one."""
        return number > self._head_lines

    def add_line(self, number: int, problem: str, unit: str = "line", count: int = 1) -> None:
        """Report a line that cannot be parsed, unless it was reported with an earlier piece."""
        if self.is_new(number):
            self.add(unit, count, [(number, problem)])

    def add(self, unit: str, count: int, problems: Iterable[tuple[int, str]]) -> None:
        """Report `count` bad rows. `problems` gives the number and the fault of each, in order."""
        for number, problem in islice(problems, SHOWN):
            text = f"{self.locate(unit, number)}: {problem}"
            if self._policy != "skip":
                remedy = f"; {flag('bad_rows', 'skip')} leaves such rows out"
                raise InputError(text + (remedy if self._policy else ""))
            example = (self._files_begun, number + self._skipped_lines, self._file + text)
            self._examples = sorted([*self._examples, example])[:SHOWN]
        self.count += count
