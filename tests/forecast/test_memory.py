"""Pair memory, compared with sums over the whole history of a stream."""

from collections import defaultdict

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamdeen.arrays import layered
from streamdeen.forecast.memory import DECAYS, PERIODS, Counters, add_pairs, decay, new_memory
from streamdeen.stream.pairs import Pairs, pair_ends


@pytest.mark.parametrize("directed", [False, True])
def test_decayed_counters_match_sums_over_the_whole_history(directed, monkeypatch):
    monkeypatch.setattr(layered, "SMALL_TABLE_ROWS", 0)
    random, memory, history = np.random.default_rng(0), new_memory(10**5, directed=directed), []
    for window in range(30):
        ends = random.integers(4 + window // 2, size=(5, 2))
        ends = np.unique(ends if directed else np.sort(ends), axis=0)
        src, dst = ends[ends[:, 0] != ends[:, 1]].T
        strength, times = (
            random.random(len(src), np.float32),
            1e5 * (window + random.random(len(src))),
        )
        pairs = Pairs(
            src,
            dst,
            np.ones(len(src), bool),
            strength,
            times,
            times,
            strength,
            0 * strength,
            strength[:, None].repeat(3, axis=1),
        )
        memory = add_pairs(decay(memory), pairs)
        history += zip([29 - window] * len(src), src, dst, strength, times, strict=True)

    meetings, met = defaultdict(list), set()
    for age, src, dst, strength, time in history:
        phase = DECAYS[-1] ** age * np.exp(2j * np.pi * time / PERIODS)
        counts = np.outer([strength, 1, (src, dst) not in met], DECAYS**age)
        met.add((src, dst))
        for key in ((src, dst), ("role", 0, src), ("role", int(directed), dst)):
            meetings[key].append([*counts.ravel(), *phase.view(float), 1, time])

    def check(counters, keys):
        expected = [[*np.sum(meetings[key], 0)[:-1], meetings[key][-1][-1]] for key in keys]
        assert_allclose(counters.counts, np.array(expected)[:, :-2], atol=1e-4)
        assert counters.total.tolist() == [len(meetings[key]) for key in keys]
        assert counters.last_time.tolist() == [
            max(each[-1] for each in meetings[key]) for key in keys
        ]

    indexed = list(zip(*pair_ends(memory.keys), strict=True))
    assert indexed == sorted(met if directed else met | {pair[::-1] for pair in met})
    check(memory.lookup(memory.pairs, memory.rows), [p if p in met else p[::-1] for p in indexed])
    for role, table in enumerate(memory.roles):
        seen = [key for key in meetings if key[:2] == ("role", role)]
        check(memory.lookup(table, np.array([key[2] for key in seen])), seen)


def test_the_latest_counts_of_the_largest_weight_fade_too():
    counters = Counters(None, None, np.zeros(1), np.full((1, 3), 1e15, np.float32))
    assert counters.latest_strength(time=0, width=1).min() > 35
    assert not counters.latest_strength(time=100, width=1).any()
