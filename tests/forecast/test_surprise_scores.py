"""The tally against plain counting, and p-values against their definition."""

from collections import Counter

import numpy as np
import pytest

from streamdeen.forecast.lists import Links
from streamdeen.forecast.surprises import conformal, detector
from streamdeen.forecast.surprises.tally import SPANS, NumberedEvents, Tally
from streamdeen.stream.pairs import pair_ends

WIDTH = 600


def random_events(count=400):
    random = np.random.default_rng(0)
    src = random.zipf(1.7, count) % 9
    dst = (src + random.integers(1, 4, count)) % 9
    return NumberedEvents(
        src, dst, np.sort(random.uniform(0, WIDTH, count)), random.integers(1, 4, count) * 1.0
    )


def tally_of(events, cuts, directed):
    def unlikeliness(src, dst):
        return np.full(len(src), 0.5), np.column_stack([src + 1, dst + 1, src * 0 + 7])

    tally, moments = Tally(0, WIDTH, unlikeliness, directed=directed), []
    for rows in np.split(np.arange(len(events.src)), cuts):
        part = NumberedEvents(*(each[rows] for each in events))
        moments.append(tally.add(part, part.time // 50).cases)
    return tally, np.concatenate(moments)


def plain_measures(events, case, until, directed):
    """Count a case's measures from the events up to a time, with dicts."""
    totals, in_span, burst = Counter(), Counter(), 0
    for src, dst, time, amount in zip(*events, strict=True):
        pair = (src, dst) if directed else tuple(sorted((src, dst)))
        if time <= until and (case[0] in pair if case[0] == case[1] else case == pair):
            span = time // (WIDTH / SPANS)
            totals[pair] += amount
            in_span[span, pair] += amount
            own = [value for (at, _), value in in_span.items() if at == span]
            burst = max(burst, sum(own) - max(own) * (case[0] == case[1]))
    if case[0] != case[1]:
        return [burst, totals[case], 0, 0]
    received = sum(directed and dst == case[0] for _, dst in totals)
    return [burst, totals.total() - max(totals.values()), len(totals) - received, received]


@pytest.mark.parametrize("directed", [False, True])
def test_every_moment_of_the_tally_is_what_plain_counting_gives(directed):
    events = random_events()
    tally, moments = tally_of(events, [], directed)
    assert len(moments) > 3 * len(tally.cases)
    for each in moments:
        case = pair_ends(each["key"])
        assert each["measures"].tolist() == plain_measures(events, case, each["time"], directed)
    src, dst = pair_ends(tally.cases["key"])
    assert tally.judged.tolist() == [9, (src != dst).sum()]
    expected = np.where(src == dst, (src + 1) * tally.cases["measures"][:, 2:].sum(axis=1), 7)
    assert tally.cases["who"].tolist() == expected.tolist()
    assert tally_of(events, [1, 7, 200], directed)[0].cases.tobytes() == tally.cases.tobytes()


def test_the_scores_of_who_are_those_of_the_manual():
    pairs = Links(
        np.array([0, 0, 1, 101]), np.array([1, 100, 2, 2]), np.array([0.01, 0.001, 0.5, 0.001])
    )
    undirected = detector.at_window(None, 0, directed=False)
    found = detector.unlikeliness(undirected, pairs, known=100, expected_newcomers=4)
    assert 1 / found[:, 2] == pytest.approx([1, 2.5, 50, 2.5])
    assert found[:3, :2].ravel() == pytest.approx(
        [1 / 2, 1 / 2, 0.25 / 1.1, 0.6 / 3.5, 1 / 51, 1 / 51]
    )
    few_send = detector.at_window(None, 0, directed=True)._replace(arrivals=np.array([9, 99]))
    assert 1 / detector.unlikeliness(few_send, pairs, 100, 4)[:, 2] == pytest.approx(
        [1, 2.5, 50, 0.25]
    )


def reference_after(windows, rate=0.01):
    reference = conformal.no_reference()
    for scores in windows:
        reference = conformal.with_window(reference, scores, rate)
    return reference


@pytest.mark.parametrize("size", [30, 3000])
def test_on_a_steady_stream_a_p_value_is_the_true_tail(size):
    random = np.random.default_rng(0)
    reference = reference_after(random.exponential(size=size) for _ in range(400))
    tails = np.array([0.5, 0.1, 0.01])
    assert reference.p_values(-np.log(tails)) == pytest.approx(
        tails, rel=0.3 if size < 100 else 0.05
    )
    assert len(reference.scores) < 1000


def test_ties_are_no_surprise_and_a_record_is_rarer_the_further_it_lies():
    reference = reference_after([np.zeros(100)] * 20)
    tie, twice, ten_times = reference.p_values(np.log([1, 2, 10]))
    assert (tie, twice / ten_times) == (1, pytest.approx(5))
    assert conformal.no_reference().p_values(np.array([99.0])).tolist() == [1]


def test_a_flood_hides_little_and_a_lasting_change_becomes_the_usual():
    random = np.random.default_rng(0)
    calm = [random.exponential(size=200) for _ in range(100)]
    flooded = reference_after([*calm, np.full(100_000, 30.0)])
    lesser, same = flooded.p_values(np.array([7.0, 30.0]))
    assert (lesser < 0.005, same < 1e-9) == (True, True)
    changed = reference_after(calm + [each + 5 for each in calm] * 3)
    assert changed.p_values(np.array([6.0])) == pytest.approx(np.exp(-1), rel=0.25)
