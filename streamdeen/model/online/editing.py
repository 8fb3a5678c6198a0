"""Change which edges and vertices the model holds. Nothing is optimised here."""

import numpy as np

from streamdeen.arrays.layered import Layered
from streamdeen.model.online.state import Model, Options, current_parameters
from streamdeen.model.records import Edges


def amend(
    model: Model, options: Options, slot: int, src: np.ndarray, dst: np.ndarray, weight: np.ndarray
) -> Model:
    """Add edges to an open slot, or the next. New vertices have the next free numbers."""
    known, now = len(model.born), model.slots_seen - (options.lag - 1) + slot
    model = admit(model, options, max(known, int(src.max()) + 1, int(dst.max()) + 1))
    born = model.born.copy()
    born[known:] = now
    for ends in (src, dst):
        born[ends] = np.minimum(born[ends], now)
    added = Edges(np.full(len(src), slot), src, dst, weight)
    edges = (np.append(a, b.astype(a.dtype)) for a, b in zip(model.edges, added, strict=True))
    return model._replace(born=born, edges=Edges(*edges))


def admit(model: Model, options: Options, vertices: int) -> Model:
    """Grow to so many vertices. The added ones have the birth prior, and lie dormant."""
    numbers, parameters = np.arange(len(model.born), vertices), current_parameters(model, options)
    if not len(numbers):
        return model
    added = np.zeros(len(numbers), model.beliefs.base.dtype)
    added["mean"], added["variance"] = parameters.birth_mean, parameters.birth_variance
    added["slots_seen"] = model.slots_seen
    return model._replace(
        born=np.pad(model.born, (0, len(added)), constant_values=model.slots_seen - options.lag),
        beliefs=model.beliefs.put(numbers, added),
    )


def select(model: Model, stays: np.ndarray) -> Model:
    """Keep the marked vertices, and number them afresh. Mark all `active` and all ends of edges."""
    numbers, prospect = np.cumsum(stays, dtype=np.int32) - 1, model.prospect
    kept = stays[prospect.vertices]
    return model._replace(
        born=model.born[stays],
        beliefs=Layered.of(model.beliefs.take(np.flatnonzero(stays))),
        edges=model.edges._replace(src=numbers[model.edges.src], dst=numbers[model.edges.dst]),
        active=numbers[model.active],
        prospect=prospect._replace(
            vertices=numbers[prospect.vertices[kept]], mass=prospect.mass[kept]
        ),
    )
