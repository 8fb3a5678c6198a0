"""Draw a stream of events from the model, with its ground truth."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import Field, model_validator

from streamdeen.cli.output_files import make_folder, write_csv, writing
from streamdeen.cli.terminal import note
from streamdeen.model.simulation import Slot, TrueParameters, settling_births, simulate
from streamdeen.settings import BaseSettings, Duration
from streamdeen.stream.limits import MAX_TIME
from streamdeen.stream.windows import WindowGrid

_START = 1_704_067_200  # 2024-01-01
_MAX_STATES = 200_000_000


class Arguments(BaseSettings):
    output: str = Field(description="the CSV file of events to write, or - for standard output")
    truth: str | None = Field(default=None, description="a folder to write the ground truth to")
    slots: int = Field(default=50, ge=1, description="windows to fill")
    edges: int = Field(default=1000, ge=1, le=50_000_000, description="events in each window")
    vertices: int = Field(default=200, ge=2, description="potential vertices in the first window")
    births: float = Field(default=5, gt=0, description="potential newcomers a window, later on")
    window: Duration = Field(
        default="1d", validate_default=True, gt=0, description="width of a window"
    )
    communities: int = Field(default=4, ge=1, le=256, description="communities in the mixture")
    dynamics: Literal["attas", "rw"] = Field(
        default="rw", description="how vertices move: attention to neighbours, or a random walk"
    )
    directed: bool = Field(default=False, description="tell senders from receivers")
    seed: int = Field(default=0, ge=0, lt=2**63, description="seed of all randomness")

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        if _START + self.slots * self.window > MAX_TIME:
            raise ValueError("the last window would end after the year 5000; lower --slots")
        if (self.vertices + self.births * self.slots) * self.communities > _MAX_STATES:
            raise ValueError("the vertices would not fit in memory; lower --vertices or --births")
        return self


def run(arguments: Arguments) -> None:
    parameters = TrueParameters(
        communities=arguments.communities,
        directed=arguments.directed,
        influence=float(arguments.dynamics == "attas"),
        births=settling_births(arguments.vertices, arguments.births),
    )

    def timed_slots() -> Iterator[tuple[int, Slot]]:
        """The seed gives the same slots for each file, so none has to be kept in memory."""
        first = WindowGrid(arguments.window, origin=0).start(_START)
        starts = range(first, first + arguments.slots * arguments.window, arguments.window)
        slots = simulate(parameters, (arguments.edges for _ in starts), arguments.seed)
        return zip(starts, slots, strict=True)

    folder = None if arguments.truth is None else make_folder(arguments.truth)
    write_csv(arguments.output, _events(timed_slots(), arguments.window, labelled=False))
    if folder is not None:
        write_csv(folder / "edges.csv", _events(timed_slots(), arguments.window, labelled=True))
        write_csv(folder / "states.csv", (_states(*each) for each in timed_slots()))
        write_csv(folder / "slots.csv", (_summary(*each) for each in timed_slots()))
        _write_parameters(folder / "parameters.json", parameters)
    note(f"Wrote {arguments.slots * arguments.edges:,} events in {arguments.slots:,} windows")


def _events(slots: Iterable[tuple[int, Slot]], width: int, *, labelled: bool) -> Iterator[pa.Table]:
    """A slot's edges are exchangeable, so they are spread evenly over its window."""
    for start, slot in slots:
        time = start + np.arange(len(slot.src)) * width // len(slot.src)
        labels = {"community": slot.community} if labelled else {}
        yield pa.table({"src": slot.src, "dst": slot.dst, "time": time, **labels})


def _states(start: int, slot: Slot) -> pa.Table:
    vertex = np.arange(len(slot.states))
    entries = {f"h{index}": column for index, column in enumerate(slot.states.T)}
    return pa.table({"window_start": np.full(len(vertex), start), "vertex": vertex, **entries})


def _summary(start: int, slot: Slot) -> pa.Table:
    births = {"log_rate": slot.log_rate, "potential": slot.potential, "newcomers": slot.newcomers}
    weights = {f"k{index}": weight for index, weight in enumerate(slot.weights)}
    return pa.Table.from_pylist([{"window_start": start, **births, **weights}])


def _write_parameters(path: Path, parameters: TrueParameters) -> None:
    chains = {"weights": parameters.weights._asdict(), "births": parameters.births._asdict()}
    with writing(path) as file:
        file.write(json.dumps(parameters._asdict() | chains, indent=2).encode() + b"\n")
