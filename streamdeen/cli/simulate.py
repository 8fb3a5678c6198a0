"""Generate a synthetic file of events from the model, with its ground truth."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import model_validator

from streamdeen.cli.output_files import make_folder, write_csv, writing
from streamdeen.cli.terminal import note
from streamdeen.model.simulation import ACTIVITY, Slot, TrueParameters, settling_births, simulate
from streamdeen.settings import (
    BaseSettings,
    Communities,
    Heading,
    Timezone,
    Window,
    option,
    same_option,
)
from streamdeen.stream.limits import MAX_TIME
from streamdeen.stream.windows import WindowGrid, window_grid

_START = 1_704_067_200  # 2024-01-01
_MAX_STATE_ENTRIES = 200_000_000
_OPTIONAL = ("two_sided", "activity")


class Arguments(BaseSettings):
    """The options of `streamdeen simulate`."""

    output: str = option(
        Heading.REQUIRED,
        "FILE",
        description="write the events to this CSV file, or to standard output for -",
    )
    truth: str | None = option(
        Heading.OUTPUT,
        "DIR",
        default=None,
        description="write the true communities, states and parameters to this directory",
    )
    slots: int = option(
        Heading.SIMULATION, "N", default=50, ge=1, description="number of windows to simulate"
    )
    edges: int = option(
        Heading.SIMULATION,
        "N",
        default=1000,
        ge=1,
        le=50_000_000,
        description="number of events in each window",
    )
    vertices: int = option(
        Heading.SIMULATION,
        "N",
        default=200,
        ge=2,
        description="expected number of potential vertices in the first window; only those that "
        "get an event appear",
    )
    births: float = option(
        Heading.SIMULATION,
        "RATE",
        default=5,
        gt=0,
        description="expected number of potential new vertices in a window, in the long run",
    )
    window: Window = option(
        Heading.SIMULATION,
        "DURATION",
        default="1d",
        validate_default=True,
        description="width of a window, like 90s, 15m, 1h or 7d; or calendar weeks, months or "
        "years, like 1w, 3mo or 1y",
    )
    timezone: Timezone = option(
        Heading.SIMULATION,
        "ZONE",
        default="UTC",
        description="time zone, like Europe/Paris, of the days, weeks, months and years that "
        "windows follow",
    )
    communities: Communities = 4
    dynamics: Literal["attas", "rw"] = same_option("dynamics")
    directed: bool = option(
        Heading.SIMULATION,
        default=False,
        description="give each vertex separate states as a sender and as a receiver",
    )
    two_sided: bool = option(
        Heading.SIMULATION,
        default=False,
        description="give each community two sides, like buyers and sellers, and let every event "
        "join one side to the other",
    )
    activity: bool = option(
        Heading.SIMULATION,
        default=False,
        description="give each vertex an activity, which makes it busy or quiet in all its "
        "communities at once and fades within about ten windows",
    )
    seed: int = same_option("seed")

    @property
    def grid(self) -> WindowGrid:
        return window_grid(self.window, 0, self.timezone)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        """Refuse a simulation whose times would be out of range, or that would exhaust memory."""
        if _START + self.slots * self.grid.width > MAX_TIME:
            raise ValueError("the last window would end after the year 5000; lower --slots")
        if (self.vertices + self.births * self.slots) * self.communities > _MAX_STATE_ENTRIES:
            raise ValueError("the vertices would not fit in memory; lower --vertices or --births")
        return self


def run(arguments: Arguments) -> None:
    """Write the simulated events and, with `--truth`, the hidden variables behind them."""
    grid = arguments.grid
    parameters = TrueParameters(
        communities=arguments.communities,
        directed=arguments.directed,
        influence=float(arguments.dynamics == "attas"),
        births=settling_births(arguments.vertices, arguments.births),
        two_sided=arguments.two_sided,
        activity=arguments.activity,
    )

    def timed_slots() -> Iterator[tuple[int, Slot]]:
        """Simulate the slots, each with the start of its window.

        The seed gives the same slots on every call. Each file therefore simulates them again, and
        no slot has to be kept in memory.
        """
        start, sizes = grid.start_of(_START), (arguments.edges for _ in range(arguments.slots))
        for slot in simulate(parameters, sizes, arguments.seed):
            yield start, slot
            start = grid.end_of(start)

    folder = None if arguments.truth is None else make_folder(arguments.truth)
    write_csv(arguments.output, _event_tables(timed_slots(), grid, labelled=False))
    if folder is not None:
        write_csv(folder / "edges.csv", _event_tables(timed_slots(), grid, labelled=True))
        states = (_state_table(*each, parameters) for each in timed_slots())
        write_csv(folder / "states.csv", states)
        write_csv(folder / "slots.csv", (_slot_table(*each) for each in timed_slots()))
        _write_parameters(folder / "parameters.json", parameters, arguments.slots)
    note(f"Wrote {arguments.slots * arguments.edges:,} events in {arguments.slots:,} windows")


def _event_tables(
    slots: Iterable[tuple[int, Slot]], grid: WindowGrid, *, labelled: bool
) -> Iterator[pa.Table]:
    """Yield each slot's events, with the true community of each if `labelled`.

    The model gives the edges of a slot no order, so their times are spread evenly over its window.
    """
    for start, slot in slots:
        time = start + np.arange(len(slot.src)) * (grid.end_of(start) - start) // len(slot.src)
        labels = {"community": slot.community} if labelled else {}
        yield pa.table({"src": slot.src, "dst": slot.dst, "time": time, **labels})


def _state_table(start: int, slot: Slot, parameters: TrueParameters) -> pa.Table:
    """Tabulate the true state of each vertex in one slot, in the columns h0, h1 and so on."""
    vertex = np.arange(len(slot.states))
    entries = {f"h{index}": column for index, column in enumerate(slot.states.T)}
    if parameters.activity:
        entries["activity"] = slot.activities
    return pa.table({"window_start": np.full(len(vertex), start), "vertex": vertex, **entries})


def _slot_table(start: int, slot: Slot) -> pa.Table:
    """Make one row of a slot's births and its community weights, which are k0, k1 and so on."""
    births = {"log_rate": slot.log_rate, "potential": slot.potential, "newcomers": slot.newcomers}
    weights = {f"k{index}": weight for index, weight in enumerate(slot.weights)}
    return pa.Table.from_pylist([{"window_start": start, **births, **weights}])


def _write_parameters(path: Path, parameters: TrueParameters, slots: int) -> None:
    """Write the parameters as JSON, without the departures from the paper that had no effect."""
    chains = {"weights": parameters.weights._asdict(), "births": parameters.births._asdict()}
    values = parameters._asdict() | chains
    if parameters.activity:
        values["activity"] = ACTIVITY._asdict()
    if not parameters.has_reached_cap(slots - 1):
        del values["max_variance"]
    in_use = {name: value for name, value in values.items() if value or name not in _OPTIONAL}
    with writing(path) as file:
        file.write(json.dumps(in_use, indent=2).encode() + b"\n")
