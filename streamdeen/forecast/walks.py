"""Where short random walks from one source end, and with what chance."""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import kernel, lean_kernel, variable
from streamdeen.forecast.ties import Ties
from streamdeen.forecast.top import choose

WALKS = 4
"""Two and three steps, along recent ties and along lasting ones."""
WIDTH = 32
"""A walk leaves a vertex along only so many of its ties, so that a hub costs no more than that."""
_ROOM = 1 + WALKS * WIDTH**2


class Trail(NamedTuple):
    """Room to work in, used for one source after another. Place 0 stands for the unreached."""

    place: np.ndarray  # [vertex]
    ends: np.ndarray  # the vertex: [place]
    chances: np.ndarray  # [kind of walk, place]
    chosen: np.ndarray  # [WIDTH]


def new_trail(vertices: int) -> Trail:
    ends, chosen = np.zeros(_ROOM, np.int32), np.zeros(WIDTH, np.int32)
    return Trail(np.zeros(vertices, np.uint16), ends, np.zeros((WALKS, _ROOM), np.float32), chosen)


@lean_kernel
def walk(source: int, paces: tuple[Ties, Ties], trail: Trail) -> int:
    """Fill a clear trail, and return how many of its places are in use."""
    used = variable(1)
    for pace in range(len(paces)):
        steps, two = paces[pace], 2 * pace
        for tie in range(steps.offsets[source], steps.offsets[source + 1]):
            used = _step(steps.dst[tie], steps.values[tie], steps, trail, two, used)
        for each in range(choose(trail.chances[two, :used], variable(WIDTH), trail.chosen)):
            place = trail.chosen[each]
            used = _step(trail.ends[place], trail.chances[two, place], steps, trail, two + 1, used)
    return used


@lean_kernel
def clear(trail: Trail, used: int) -> None:
    for place in range(1, used):
        trail.place[trail.ends[place]] = 0
    for kind in range(WALKS):
        for place in range(used):
            trail.chances[kind, place] = 0


@lean_kernel
def _step(vertex: int, chance: float, steps: Ties, trail: Trail, kind: int, used: int) -> int:
    own, chances = slice(steps.offsets[vertex], steps.offsets[vertex + 1]), trail.chances[kind]
    ends, values = steps.dst[own], steps.values[own]
    for tie in range(len(ends)):
        end = np.uint32(ends[tie])
        if trail.place[end] == 0:
            trail.place[end], trail.ends[used] = used, end
            used += 1
        chances[trail.place[end]] += chance * values[tie]
    return used


@kernel
def chances(src: np.ndarray, dst: np.ndarray, paces: tuple[Ties, Ties], trail: Trail) -> np.ndarray:
    """For pairs that are grouped by their source: [kind of walk, pair]."""
    found, used = np.empty((WALKS, len(src)), np.float32), variable(0)
    for pair in range(len(src)):
        if pair == 0 or src[pair] != src[pair - 1]:
            clear(trail, used)
            used = walk(src[pair], paces, trail)
        for kind in range(WALKS):
            found[kind, pair] = trail.chances[kind, trail.place[dst[pair]]]
    return found
