"""Run the compiled fit on a few fixed sizes.

XLA compiles each shape anew and never frees the code. Capacities are geometric, so the number of
programs grows with the logarithm of the network's size.
"""

import numpy as np

from streamdeen.model import sweeps
from streamdeen.model.backend import tf
from streamdeen.model.records import Chains, Edges, Marginals, Parameters, Sites, Slots, Start

_SMALL = (256, 1024, 4096)
"""At these sizes a compilation costs more than hundreds of fits, so both axes step together."""
_EDGES_PER_VERTEX = 4


def capacity(vertices: int, edges: int) -> tuple[int, int]:
    """The padded numbers of vertices and of edges."""
    for size in _SMALL:
        if vertices <= size and edges <= size * _EDGES_PER_VERTEX:
            return size, size * _EDGES_PER_VERTEX
    return _doubled(_SMALL[-1], vertices), _doubled(_SMALL[-1] * _EDGES_PER_VERTEX, edges)


def _doubled(size: int, needed: int) -> int:
    return max(size, 2 ** (needed - 1).bit_length())


def compilations() -> int:
    """How many programs this process has compiled."""
    return sweeps.fit.experimental_get_tracing_count()


def fit_padded(
    slots: Slots,
    parameters: Parameters,
    sites: Chains[Sites],
    random: np.random.Generator,
    *,
    attention: bool,
) -> sweeps.Fit:
    """`sweeps.fit`, with NumPy arrays of their true sizes on both sides."""
    length, vertices, _ = shape = sites.states.shift.shape
    edges = len(slots.edges.src)
    size, edge_size = capacity(vertices, edges)

    start = slots.starts.states
    start = Start(
        _pad(start.slot, size, fill=length),
        _pad(start.mean, size),
        _pad(start.variance, size, fill=1),
    )
    slots = slots._replace(
        edges=Edges(*(_pad(column, edge_size) for column in slots.edges)),
        starts=slots.starts._replace(states=start),
    )
    sites = sites._replace(states=Sites(*(_pad(values, size, axis=1) for values in sites.states)))
    noise = sweeps.Noise(
        edges=_pad(random.random(edges, np.float32), edge_size),
        states=_pad(random.standard_normal(shape, np.float32), size, axis=1) if attention else None,
    )

    fit = tf.nest.map_structure(
        lambda tensor: tensor.numpy(), sweeps.fit(slots, parameters, sites, noise)
    )
    states = Marginals(*(values[:, :vertices] for values in fit.q.chains.states))
    return fit._replace(
        sites=fit.sites._replace(
            states=Sites(*(values[:, :vertices] for values in fit.sites.states))
        ),
        q=fit.q._replace(chains=fit.q.chains._replace(states=states)),
        drift=fit.drift[:, :vertices],
    )


def _pad(values: np.ndarray, size: int, *, axis: int = 0, fill: int = 0) -> np.ndarray:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, size - values.shape[axis])
    return np.pad(values, widths, constant_values=fill)
