"""Each vertex's profile: its age, whether it mostly sends or receives, and when it was active.

The counters of pair memory say how much a vertex does. Its profile says what kind of vertex it is,
and lets the blend see whether two vertices keep the same hours. Profiles note who sent an event
even where the network is undirected.
"""

import numpy as np

from streamdeen.arrays.layered import LayeredTable
from streamdeen.arrays.sets import distinct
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
    "source_age",  # the logarithm of the windows since its first event
    "target_age",
    "source_youth",  # near 3 just after its first event, and falling fast
    "target_youth",
    "source_sending",  # from -1 if it only receives to 1 if it only sends
    "target_sending",
    "sending_product",  # below zero if one end mostly sends and the other mostly receives
    "target_active_windows",  # how many of the last 64 slots it had an event in
    "shared_windows",  # how many of those both ends had an event in
    "shared_windows_cosine",  # the same, relative to how often each of them is active
    "meetings_per_shared_window",
)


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


class ProfileFeatures:
    """Computes the `PROFILE_FEATURES` for the slot after `window`, with this start and width."""

    def __init__(self, profiles: LayeredTable, window: int, start: int, width: int) -> None:
        def describe(rows: np.ndarray) -> np.ndarray:
            age = (np.maximum(start - rows["first_time"], 0) / width).astype(np.float32)
            sending = (rows["sent"] - rows["received"]) / (rows["sent"] + rows["received"] + 2)
            return np.column_stack([np.log1p(age) / 2, 1 / np.sqrt(age + 0.1), sending])

        self._traits = np.ascontiguousarray(profiles.map(describe).T)
        self._active = profiles.map(lambda rows: _active_slots(rows, window))

    def compute(self, src: np.ndarray, dst: np.ndarray, meetings: np.ndarray) -> np.ndarray:
        """Return the features of pairs that have these slowly decayed meetings: [feature, pair]."""
        features = np.empty((len(PROFILE_FEATURES), len(src)), np.float32)
        row = dict(zip(PROFILE_FEATURES, features, strict=True))  # views of `features`
        for trait, values in zip(("age", "youth", "sending"), self._traits, strict=True):
            values.take(src, out=row[f"source_{trait}"], mode="clip")
            values.take(dst, out=row[f"target_{trait}"], mode="clip")
        row["sending_product"][:] = 4 * row["source_sending"] * row["target_sending"]

        masks = self._active.take(src), self._active.take(dst)
        of_source, of_target, shared = (
            np.bitwise_count(each).astype(np.float32) for each in (*masks, masks[0] & masks[1])
        )
        row["target_active_windows"][:] = np.log(of_target + 1)
        row["shared_windows"][:] = np.log(shared + 1)
        row["shared_windows_cosine"][:] = 2 * shared / np.sqrt((of_source + 1) * (of_target + 1))
        row["meetings_per_shared_window"][:] = 2 * np.sqrt(meetings / (shared + meetings / 2 + 1))
        return features


def _active_slots(rows: np.ndarray, window: int) -> np.ndarray:
    """Return the rows' masks of active slots, counted back from the slot `window`."""
    return rows["active"] << (window - rows["window"]).astype(np.uint64)
