"""Cut out the part of a large network that the forecast for a few of its vertices depends on.

A subnetwork has those vertices, their strongest partners, those partners' strongest partners, and
the targets that are likely for anyone: the popular ones, and the models' most prominent. It keeps
every pair between two of its vertices, and each vertex's own counters and state.

One more vertex comes last, and stands for the rest of the network. It has no pairs, and its
standing is the sum of theirs. With that, and with the whole network's ζ in the models, the features
have the same scale as in the whole network. Only walks and averages over partners differ, since
they miss the weak pairs that lead outside.
"""

import numpy as np

from streamdeen.arrays.kernels import kernel
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import mask_of, new_numbers, ranges
from streamdeen.arrays.top import largest
from streamdeen.forecast import floods
from streamdeen.forecast.leaders import leaders_by_share
from streamdeen.forecast.memory import DECAY_BY_AGE, RECEIVER, SLOW, PairMemory
from streamdeen.forecast.network import Network
from streamdeen.model import online
from streamdeen.model.online import OnlineModel, dormancy
from streamdeen.model.types import PredictiveDistribution
from streamdeen.stream.pairs import pair_ends, pair_keys

_FEWEST_VERTICES = 1000
"""A network with fewer vertices is as cheap to use whole as to cut a subnetwork from."""
_LARGEST_SHARE = 0.5
"""So is one whose subnetwork would have more than this share of its vertices."""
_PARTNERS, _PARTNERS_OF_PARTNERS = 64, 8
"""How many partners a vertex brings in. A source brings at least twice `top_k`."""
_POPULAR = 128
_POPULAR_SLOTS = 64
"""The popular targets are sought among the vertices that had an event in this many slots."""


def worth_cutting_out(
    network: Network, awake: np.ndarray, silence: np.ndarray, top_k: int
) -> np.ndarray | None:
    """Mark the subnetwork around the `awake` vertices, or return None if it would save little."""
    most = _LARGEST_SHARE * len(awake)
    if len(awake) < _FEWEST_VERTICES or awake.sum() > most:
        return None
    models = list(network.models.values())
    inside = surroundings(network.memory, models, np.flatnonzero(awake), silence, top_k)
    return inside if inside.sum() <= most else None


def within(
    network: Network, inside: np.ndarray
) -> tuple[Network, dict[str, PredictiveDistribution]]:
    """Return what a scorer needs of the subnetwork: the network, and its models' distributions."""
    part = network._replace(
        memory=memory_within(network.memory, inside),
        floods=floods.keep_vertices(network.floods, inside),
    )
    return part, {name: predictive_within(each, inside) for name, each in network.models.items()}


def surroundings(
    memory: PairMemory,
    models: list[OnlineModel],
    sources: np.ndarray,
    silence: np.ndarray,
    top_k: int,
) -> np.ndarray:
    """Mark the vertices of the subnetwork for these `sources`, given everyone's `silence`."""
    partners = _strongest_partners(memory, sources, max(_PARTNERS, 2 * top_k))
    partners[sources] = False
    inside = _strongest_partners(memory, np.flatnonzero(partners), _PARTNERS_OF_PARTNERS)
    recent = np.flatnonzero(silence < _POPULAR_SLOTS)
    gains = memory.lookup(memory.roles[RECEIVER], recent).first_meetings[:, :SLOW]
    popular = recent[largest(np.einsum("vd->v", gains), max(_POPULAR, 2 * top_k))]
    of_models = (each for model in models for each in _needed_by(model))
    return inside | partners | mask_of(memory.vertices, sources, popular, *of_models)


def memory_within(memory: PairMemory, inside: np.ndarray) -> PairMemory:
    """Return the memory of the vertices that `inside` marks, and of one vertex for the rest."""
    vertices, numbers = np.flatnonzero(inside), new_numbers(inside)
    entries = _entries_within(memory.keys, vertices, inside)
    src, dst = pair_ends(memory.keys[entries])
    kept, rows = np.unique(memory.rows[entries], return_inverse=True)

    def with_rest(table: LayeredTable) -> np.ndarray:
        rows = table.take(np.append(vertices, 0))
        rows[-1] = np.zeros((), rows.dtype)
        return rows

    profiles = with_rest(memory.profiles)
    profiles["standing"][-1] = memory.standing()[~inside].sum()
    return memory._replace(
        keys=pair_keys(numbers[src], numbers[dst]),
        rows=rows.astype(np.int32),
        pairs=LayeredTable.of(memory.pairs.take(kept)),
        roles=[LayeredTable.of(with_rest(role)) for role in memory.roles],
        profiles=LayeredTable.of(profiles),
    )


def predictive_within(model: OnlineModel, inside: np.ndarray) -> PredictiveDistribution:
    """Return the shares that the vertices `inside` have in the whole network, and a last row."""
    part = online.keep_vertices(model, inside)
    others = model.next_slot.unseen_mass + dormancy.dormant_mass(model, np.flatnonzero(inside))
    part = part._replace(next_slot=part.next_slot._replace(unseen_mass=others))
    predictive = online.predictive_distribution(part)
    rest = np.zeros_like(predictive.shares[:1])
    return predictive._replace(shares=np.concatenate([predictive.shares, rest]))


def _needed_by(model: OnlineModel) -> list[np.ndarray]:
    """Return the vertices of a model's open slots, and those that lead any of its communities."""
    _, changed, top = model.beliefs
    prominent = _prominent_in_base(model), changed[_prominent(model, top)]
    return [model.active, model.edges.src, model.edges.dst, model.next_slot.vertices, *prominent]


@dormancy.once_per_base
def _prominent_in_base(model: OnlineModel) -> np.ndarray:
    return _prominent(model, model.beliefs.base)


def _prominent(model: OnlineModel, beliefs: np.ndarray) -> np.ndarray:
    """Return the rows of `beliefs` that have the most mass, for each community and role."""
    return leaders_by_share(LayeredTable.of(beliefs).map(model.prior_mass)[:, None]).ravel()


def _strongest_partners(memory: PairMemory, vertices: np.ndarray, limit: int) -> np.ndarray:
    """Mark the other ends of each of these vertices' `limit` strongest pairs, in either direction.

    Pairs are compared by their slowly decayed strength.
    """
    place = np.full(memory.vertices, -1, np.int32)
    place[vertices] = np.arange(len(vertices))
    entries = _entries_touching(memory.keys, place, memory.is_directed)
    (base, _, top), rows = memory.pairs, memory.rows[entries]
    in_top = memory.pairs.places_on_top()[rows]
    strength = _slow_strength(base, top, rows, in_top, memory.windows, DECAY_BY_AGE)
    partners = np.full((len(vertices), limit), -1, np.int32)
    _fill_strongest(memory.keys[entries], strength, place, memory.is_directed, partners)
    return mask_of(memory.vertices, partners[partners >= 0])


@kernel
def _entries_touching(keys: np.ndarray, place: np.ndarray, directed: bool) -> np.ndarray:
    """Return the entries of the index whose src has a place, or if directed, whose dst has one."""
    entries, count = np.empty(len(keys), np.int32), 0
    for entry, key in enumerate(keys):
        entries[count] = entry
        count += (place[key >> 32] >= 0) | (directed & (place[key & 0xFFFFFFFF] >= 0))
    return entries[:count]


@kernel
def _slow_strength(
    base: np.ndarray,
    top: np.ndarray,
    rows: np.ndarray,
    in_top: np.ndarray,
    window: int,
    decay_by_age: np.ndarray,
) -> np.ndarray:
    """Read one counter of some pairs. A hub has too many to copy and decay their whole rows."""
    strength = np.empty(len(rows), np.float32)
    for pair in range(len(rows)):
        record = top[in_top[pair]] if in_top[pair] >= 0 else base[rows[pair]]
        age = min(window - record["window"], len(decay_by_age) - 1)
        strength[pair] = record["counts"][SLOW] * decay_by_age[age, SLOW]
    return strength


@kernel
def _fill_strongest(
    keys: np.ndarray, strength: np.ndarray, place: np.ndarray, directed: bool, partners: np.ndarray
) -> None:
    """Fill the row of `partners` at each vertex's `place` with its strongest, by insertion sort."""
    best, last = np.full(partners.shape, -1, np.float32), partners.shape[1] - 1
    filled = np.zeros(len(partners), np.int32)
    for pair, key in enumerate(keys):
        own, other = key >> 32, key & 0xFFFFFFFF
        for _ in range(1 + directed):
            row = place[own]
            if row >= 0 and strength[pair] > best[row, last]:
                rank, filled[row] = filled[row], min(filled[row] + 1, last)
                while rank and strength[pair] > best[row, rank - 1]:
                    best[row, rank] = best[row, rank - 1]
                    partners[row, rank] = partners[row, rank - 1]
                    rank -= 1
                best[row, rank], partners[row, rank] = strength[pair], other
            own, other = other, own


def _entries_within(keys: np.ndarray, vertices: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the entries of the index that lead from the sorted `vertices` to one `inside`."""
    entries = ranges(*np.searchsorted(keys, np.array([vertices, vertices + 1]) << 32))
    return entries[inside[keys[entries].astype(np.int32)]]
