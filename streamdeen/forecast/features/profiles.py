"""Each vertex's profile: its age, whether it mostly sends or receives, and when it was active.

The counters of pair memory say how much a vertex does. Its profile says what kind of vertex it is,
and lets the blend see whether two vertices keep the same hours. Profiles note who sent an event
even where the network is undirected.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.kernels import lean_kernel
from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import distinct
from streamdeen.forecast.features import Feature, places
from streamdeen.stream.pairs import Pairs

PROFILE_TYPE = np.dtype(
    [
        ("first_time", np.float64),
        ("active", np.uint64),
        ("sent", np.float32),
        ("received", np.float32),
        ("standing", np.float32),
        ("window", np.int32),
    ]
)
"""A row as it is stored, also in checkpoints.

`sent` and `received` are the summed weights of the vertex's events. Bit i of `active` is set if it
had an event i slots before the slot `window`. `standing` is 1 except after a surge; see `floods`.
"""

PROFILE_FEATURES = (
    # The logarithm of the windows since an end's first event.
    Feature("source_age", "source_age"),
    Feature("target_age", "target_age"),
    # Near 3 just after its first event, and falling fast.
    Feature("source_youth", "source_age", is_gauge=False),
    Feature("target_youth", "target_age", is_gauge=False),
    # From -1 if it only receives to 1 if it only sends.
    Feature("source_sending", "source_sending"),
    Feature("target_sending", "target_sending"),
    # Below zero if one end mostly sends and the other mostly receives.
    Feature("sending_product", "sending_match"),
    # In how many of the last 64 slots the target had an event, and in how many both ends had one.
    Feature("target_active_windows", "target_activity"),
    Feature("shared_windows", "shared_windows"),
    # The latter, relative to how often each of them is active.
    Feature("shared_windows_cosine", "shared_windows"),
    Feature("meetings_per_shared_window", "pair_frequency"),
)
_SENDING_PRODUCT, _TARGET_ACTIVE, _SHARED, _COSINE, _MEETINGS = places(
    PROFILE_FEATURES,
    "sending_product",
    "target_active_windows",
    "shared_windows",
    "shared_windows_cosine",
    "meetings_per_shared_window",
)
_SENDING, _SLOTS = 2, 3
"""Two of the columns of `Traits.own`."""
_LOG_1P = np.log1p(np.arange(65, dtype=np.float32))


def no_profiles() -> LayeredTable:
    """Return the profiles of a network without vertices."""
    return LayeredTable.of(np.zeros(0, PROFILE_TYPE))


def add_pairs(
    profiles: LayeredTable, pairs: Pairs, window: int, age: int, standing: float
) -> LayeredTable:
    """Note the pairs that met `age` slots before the slot `window`, and add rows for new ends.

    Those get this `standing`.
    """
    ends = np.append(pairs.src, pairs.dst)
    touched, position = distinct(int(ends.max()) + 1, ends)
    known, at = int(np.searchsorted(touched, profiles.size)), position[ends]
    rows = np.zeros(len(touched), PROFILE_TYPE)
    rows[:known], rows["first_time"][known:] = profiles.take(touched[:known]), np.inf

    first_times = rows["first_time"].copy()  # `at` is slow on a field of a record
    np.minimum.at(first_times, at, np.tile(pairs.first_time, 2))
    rows["first_time"] = first_times
    rows["sent"] += np.bincount(at, np.append(pairs.forward, pairs.backward))
    rows["received"] += np.bincount(at, np.append(pairs.backward, pairs.forward))
    if age == 0:  # a vertex that comes back in a later window is an ordinary one
        rows["standing"][rows["window"] < window] = 1
    rows["standing"][known:] = standing
    rows["active"] = _active_slots(rows, window) | np.uint64(1) << np.uint64(age)
    rows["window"] = window
    return profiles.put(touched, rows).compacted()


class Traits(NamedTuple):
    """What the `PROFILE_FEATURES` of one window are computed from."""

    own: np.ndarray  # age, youth, sending, and the number of active slots: [vertex, trait]
    active: np.ndarray  # the masks of active slots: [vertex]


def new_traits(vertices: int) -> Traits:
    """Return room for the traits of so many vertices."""
    return Traits(np.empty((vertices, 4), np.float32), np.empty(vertices, np.uint64))


def traits(rows: np.ndarray, window: int, start: float, width: float) -> Traits:
    """Describe these profiles for the slot after `window`, which has this start and width."""
    age = (np.maximum(start - rows["first_time"], 0) / width).astype(np.float32)
    sending = (rows["sent"] - rows["received"]) / (rows["sent"] + rows["received"] + 2)
    active = _active_slots(rows, window)
    own = [np.log1p(age) / 2, 1 / np.sqrt(age + 0.1), sending, np.bitwise_count(active)]
    return Traits(np.column_stack(own), active)


@lean_kernel
def fill_profile_features(
    traits: Traits, src: np.ndarray, dst: np.ndarray, meetings: np.ndarray, features: np.ndarray
) -> None:
    """Write the features of pairs that have these slowly decayed meetings: [feature, pair]."""
    own, one, two = traits.own, np.float32(1), np.float32(2)
    for pair in range(len(src)):
        u, v = np.uint32(src[pair]), np.uint32(dst[pair])
        for trait in range(3):
            features[2 * trait, pair], features[2 * trait + 1, pair] = own[u, trait], own[v, trait]
        features[_SENDING_PRODUCT, pair] = np.float32(4) * own[u, _SENDING] * own[v, _SENDING]
        shared = _count_bits(traits.active[u] & traits.active[v])
        features[_TARGET_ACTIVE, pair] = _LOG_1P[np.uint32(own[v, _SLOTS])]
        features[_SHARED, pair] = _LOG_1P[shared]
        scale = np.sqrt((own[u, _SLOTS] + one) * (own[v, _SLOTS] + one))
        features[_COSINE, pair] = two * np.float32(shared) / scale
        chances = np.float32(shared) + meetings[pair] / two + one
        features[_MEETINGS, pair] = two * np.sqrt(meetings[pair] / chances)


@lean_kernel
def _count_bits(mask: np.uint64) -> np.uint64:
    """Count the bits that are set. The compiler turns this loop into one instruction."""
    count = np.uint64(0)
    while mask:
        mask &= mask - np.uint64(1)
        count += np.uint64(1)
    return count


def _active_slots(rows: np.ndarray, window: int) -> np.ndarray:
    """Return the rows' masks of active slots, counted back from the slot `window`."""
    return rows["active"] << (window - rows["window"]).astype(np.uint64)
