"""Run the sides of a comparison in processes of their own, which take turns.

A shared machine's speed swings from minute to minute. Short turns make that fall on every side.
The forecasts are scored in this process, between the turns, while no side is at work.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from benchmarks.judging import Judge
from benchmarks.quality import Quality, pooled
from benchmarks.speed import runner
from benchmarks.speed.runner import Cost, Listed
from streamdeen.errors import StreamdeenError
from streamdeen.settings import Settings
from streamdeen.stream.events import Events, split_by

BASELINE = "22d338a"
"""The commit of the release that the targets are measured against."""
_ROOT = Path(__file__).parents[3]

Name = TypeVar("Name")


class Window(NamedTuple):
    events: Events
    end: float


def cut(events: Events, width: int) -> list[Window]:
    """Return the windows that have events."""
    numbers = (events["time"].to_numpy() // width).astype(np.int64)
    # A pickle of a slice would hold its whole table, so the rows are copied.
    return [
        Window(part.take(np.arange(len(part))), (number + 1) * width)
        for number, part in split_by(events, numbers)
    ]


class Side(NamedTuple):
    """One side of a comparison."""

    settings: Mapping[str, Any]
    windows: Iterator[Window]
    is_baseline: bool = False
    commits: bool = False  # whether each window is also encoded as records and checkpointed
    copies: int = 1  # how many processes close these windows at the same time
    warm_up: int = 0  # how many of the first windows count for neither the cost nor the quality
    is_asked: bool = False  # whether every vertex is queried at the end


class Run(NamedTuple):
    """What each of a side's windows after its warm-up cost, and how well they were forecast."""

    costs: list[Cost]
    quality: Quality  # its own score, if it does not publish all
    answers: str  # a digest of those queries

    @property
    def mean(self) -> Cost:
        """The mean cost of a window, except that the peak is the last one's."""
        return Cost(*np.mean(self.costs, axis=0))._replace(peak=self.costs[-1].peak)


def take_turns(sides: Mapping[Name, Side], *, turn: int = 1) -> dict[Name, Run]:
    """Let the sides close `turn` windows each in rotation, and return how each side did.

    Of a side with several copies, the costs are the means over them, and the first is scored.
    """
    costs: dict[Name, list[Cost]] = {name: [] for name in sides}
    judges = {
        name: Judge(Settings(**side.settings), side.warm_up)
        for name, side in sides.items()
        if side.settings.get("publish", "all") == "all"
    }
    own: dict[Name, list[Quality]] = {name: [] for name in sides}
    answers = dict.fromkeys(sides, "")
    with ExitStack() as stack:
        running = {
            name: [stack.enter_context(_Process(side)) for _ in range(side.copies)]
            for name, side in sides.items()
        }
        for processes in running.values():
            for each in processes:
                each.answer()  # it has started
        while running:
            for name, processes in list(running.items()):
                if not (windows := list(islice(sides[name].windows, turn))):
                    if sides[name].is_asked:
                        processes[0].ask(None)
                        answers[name] = str(processes[0].answer())
                    del running[name]
                    continue
                costs[name] += _take_turn(processes, windows, judges.get(name), own[name])
    return {
        name: Run(
            costs[name][side.warm_up :],
            judges[name].quality if name in judges else pooled(own[name][side.warm_up :]),
            answers[name],
        )
        for name, side in sides.items()
    }


def _take_turn(
    processes: Sequence["_Process"], windows: list[Window], judge: Judge | None, own: list[Quality]
) -> list[Cost]:
    for each in processes:
        each.ask([tuple(window) for window in windows])
    answers = [each.answer() for each in processes]
    for window, (_, published) in zip(windows, answers[0], strict=True):
        listed = list(map(Listed._make, published))
        own.append(pooled(Quality(*each.own_score) for each in listed if each.own_score))
        if judge is None:
            continue
        for network, start, ids, src, dst, p, _ in listed:
            links = pa.table({"src": ids.take(src), "dst": ids.take(dst), "p": p})
            judge.publish(network, start, links)
        judge.close(window.events)
    means = np.mean([[cost for cost, _ in answer] for answer in answers], axis=0)
    return list(map(Cost._make, means.tolist()))


def two_cores() -> list[int]:
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        raise StreamdeenError("this part needs two cores; leave it out with --only")
    return cores[:2]


@contextmanager
def on_cores(cores: Collection[int]) -> Iterator[None]:
    """Confine the processes that are started in this block to these cores, as `taskset` does."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@cache
def baseline_folder() -> "tempfile.TemporaryDirectory[str]":
    """Unpack the baseline's package from git into a folder that lasts as long as this process."""
    command = ["git", "-C", str(_ROOT), "archive", BASELINE, "streamdeen"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise StreamdeenError(f"the baseline {BASELINE} is taken from git; install git") from None
    except subprocess.CalledProcessError as error:
        raise StreamdeenError(
            f"git cannot give the baseline {BASELINE} ({os.fsdecode(error.stderr).strip()}); run "
            "this in a clone with its whole history, which `git fetch --unshallow` completes"
        ) from None
    folder = tempfile.TemporaryDirectory(prefix="streamdeen-baseline-")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name)  # the project's own history, and so to be trusted
    return folder


class _Process:
    """A `runner`, with the pipes to it. Leaving the `with` block ends it."""

    def __init__(self, side: Side) -> None:
        tree = baseline_folder().name if side.is_baseline else str(_ROOT)
        # The baseline gets a cache of its own, since each release prunes the one that it uses.
        own = {"PYTHONPATH": tree} | ({"XDG_CACHE_HOME": tree} if side.is_baseline else {})
        self._state = tempfile.TemporaryDirectory(prefix="streamdeen-state-")
        self._child = subprocess.Popen(
            [sys.executable, "-P", runner.__file__],
            env=os.environ | own,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        state = Path(self._state.name) if side.commits else None
        self.ask((dict(side.settings), side.is_baseline, state))

    def ask(self, question: object) -> None:
        assert self._child.stdin
        with suppress(BrokenPipeError):  # `answer` reports it
            pickle.dump(question, self._child.stdin)
            self._child.stdin.flush()

    def answer(self) -> list[tuple[tuple[float, ...], list[Any]]]:
        assert self._child.stdout
        try:
            return pickle.load(self._child.stdout)
        except EOFError:
            raise StreamdeenError(
                f"a measured process ended with status {self._child.wait()}; if it printed no "
                "error, it may have run out of memory, so run fewer parts at once with --only"
            ) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.communicate()
        self._state.cleanup()
