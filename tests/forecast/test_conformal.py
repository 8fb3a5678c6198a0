import numpy as np
import pytest
from scipy.stats import norm

from streamdeen.forecast import conformal


def judged(windows, rate=0.01, reference=None):
    reference, random, found = reference or conformal.no_reference(), np.random.default_rng(1), []
    for scores in windows:
        reference, alarms = conformal.flag(reference, np.asarray(scores, float), rate, random)
        found.append(alarms)
    return reference, found


def noise(windows, size, seed=0):
    return np.random.default_rng(seed).normal(size=(windows, size))


def raised(found):
    return sum(len(each.rows) for each in found)


TREND = np.arange(60)[:, None]
STREAMS = {
    "steady": noise(60, 300),
    "rising": noise(60, 300) + TREND,
    "falling": noise(60, 300) - TREND,
    "swinging": noise(60, 300) + 9 * (TREND // 7 % 2),
    "all tied": np.ones((60, 300)),
    "few values": noise(60, 300).round(),
    "three windows": noise(3, 6000) - TREND[:3],
    "high flood": [*noise(30, 100), noise(1, 50_000)[0] + 9, *noise(30, 100, 1)],
    "low flood last": [*noise(30, 100), noise(1, 50_000)[0] - 9],
}


@pytest.mark.parametrize("rate", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("name", STREAMS)
def test_the_share_flagged_is_near_the_rate_whatever_the_scores_do(name, rate):
    reference, found = judged(STREAMS[name], rate)
    due = rate * sum(map(len, STREAMS[name]))
    assert abs(raised(found) - due) <= due / 4 + 1.5
    assert len(reference.scores) < 400
    for scores, (rows, p_values, _) in zip(STREAMS[name], found, strict=True):
        assert ((p_values > 0) & (p_values <= rate)).all()
        assert (np.diff(p_values) >= 0).all()
        assert scores[rows] == pytest.approx(np.sort(scores)[::-1][: len(rows)], abs=2e-6)


def test_windows_of_one_score_hold_the_rate_and_flag_only_high_scores():
    windows = noise(1500, 1)
    _, found = judged(windows, 0.02)
    flagged = [scores[0] for scores, each in zip(windows, found, strict=True) if len(each.rows)]
    assert 23 <= len(flagged) <= 38
    assert min(flagged) > 1.3


def test_on_a_steady_stream_a_p_value_is_the_chance_of_as_high_a_score():
    windows = noise(60, 5000)
    _, found = judged(windows)
    p_values = np.concatenate([each.p_values for each in found])
    chances = norm.sf(np.concatenate([x[y.rows] for x, y in zip(windows, found, strict=True)]))
    assert np.quantile(p_values / chances, [0.1, 0.9]) == pytest.approx([1, 1], abs=0.2)
    assert (p_values <= 0.002).sum() / windows.size == pytest.approx(0.002, rel=0.15)


def test_ties_are_broken_by_lot_and_not_by_place():
    _, found = judged(np.ones((100, 100)), 0.1)
    assert np.mean(np.concatenate([each.rows for each in found])) == pytest.approx(50, abs=4)


def test_a_flood_is_capped_and_counted_and_hides_little_afterwards():
    reference, _ = judged(noise(60, 500))
    reference, [flood] = judged(noise(1, 20_000) + 20, reference=reference)
    assert 200 <= len(flood.rows) <= 250
    assert len(flood.rows) + flood.held_back == 20_000

    later = noise(20, 500, seed=1)
    later[:, 7] = 6  # far below the flood, and far above all else
    _, found = judged(later, reference=reference)
    assert all(each.rows[0] == 7 for each in found)
    assert raised(found[10:]) == pytest.approx(50, rel=0.3)


def test_a_record_is_published_even_at_the_limit_of_debt():
    reference, _ = judged(noise(60, 20))
    reference, [burst] = judged([np.full(20, 3.0)], reference=reference)
    assert burst.held_back
    _, [alarms] = judged([[0, 99, 0]], reference=reference)
    assert alarms.rows.tolist() == [1]


def test_a_new_rate_holds_at_once_and_inherits_no_debt():
    reference, _ = judged([*noise(30, 2000), noise(1, 2000)[0] + 9], 0.1)
    assert reference.credit < -500
    _, found = judged(noise(30, 2000, seed=1), 0.001, reference)
    assert raised(found) == pytest.approx(60, rel=0.3)
