import numpy as np
import pytest

import streamdeen
from streamdeen.errors import StreamdeenError
from tests.support.streams import SMALL, START, WIDTH, events_of, forecast, in_windows, teams

EVENTS = teams()


def trained(**changes):
    forecaster = streamdeen.Forecaster(**SMALL | changes)
    forecaster.update(EVENTS)
    return forecaster


def test_it_gives_the_messages_of_replay():
    forecaster, expected = streamdeen.Forecaster(**SMALL), forecast(EVENTS)
    windows = forecaster.update(EVENTS.slice(0, 200).to_pydict(), until=START + 3 * WIDTH)
    windows += forecaster.update(EVENTS.slice(200))
    assert windows == [each for each in expected if each["type"] == "window"]
    assert forecaster.forecast() == expected[-1 - windows[-1]["vertices"] : -1]


@pytest.mark.parametrize("scorer", ["blend", "model"])
def test_any_pair_scores_as_it_is_published(scorer):
    forecaster = trained(scorer=scorer)
    first = forecaster.forecast()[0]
    dst, p = zip(*(link.values() for link in first["links"][:5]), strict=True)
    src = [first["src"]] * 5
    assert forecaster.score(src, dst) == pytest.approx(p, rel=1e-3)
    assert forecaster.score(dst, src) == pytest.approx(p, rel=1e-3)


@pytest.mark.parametrize("scorer", ["blend", "model"])
def test_an_unseen_id_has_the_birth_prior(scorer):
    src, dst = ["a0", "a0", "x", "x", "a0"], ["x", "y", "y", "x", "a1"]
    to_x, to_y, both_unseen, loop, both_known = trained(scorer=scorer).score(src, dst)
    assert 0 < to_x == to_y < both_known
    assert loop == 0 < both_unseen < both_known


def test_a_bipartite_id_is_known_on_its_own_side_only():
    forecaster = streamdeen.Forecaster(**SMALL, bipartite=True)
    forecaster.update({"src": [1, 2] * 3, "dst": [1, 3] * 3, "time": np.repeat([0, 100, 200], 2)})
    met, unknown, swapped = forecaster.score([1, 9, 3], [1, 9, 2])
    assert met > unknown == swapped > 0


def test_a_refused_batch_changes_nothing():
    forecaster = streamdeen.Forecaster(**SMALL)
    forecaster.update(in_windows(EVENTS, 0, 7))
    with pytest.raises(
        StreamdeenError, match="1 events cannot be taken: their window closed too long ago"
    ):
        forecaster.update(events_of(("x", "y", 0), ("x", "y", 7 * WIDTH)))
    assert forecaster.update(in_windows(EVENTS, 7, 8)) == forecast(EVENTS)[-1:]


def test_mistakes_are_named():
    with pytest.raises(StreamdeenError, match="comunities"):
        streamdeen.Forecaster("1h", comunities=3)
    with pytest.raises(StreamdeenError, match="no window of the network 'default'"):
        streamdeen.Forecaster("1h").score(["a"], ["b"])


def test_reading_options_are_given_once_or_for_one_call():
    forecaster, expected = streamdeen.Forecaster(**SMALL, columns="a,b,t"), forecast(EVENTS)
    names = ["weight", "network"]
    first = EVENTS.slice(0, 200).rename_columns(["a", "b", "t", *names]).to_pylist()
    rest = EVENTS.slice(200).rename_columns(["b", "a", "t", *names])
    assert forecaster.update([]) == []
    windows = forecaster.update(first, until=START)
    windows += forecaster.update([], until=START + 3 * WIDTH)
    assert windows
    windows += forecaster.update(rest, columns=["b", "a", "t"])
    assert windows == [each for each in expected if each["type"] == "window"]


def test_a_cap_is_named_as_an_argument():
    with pytest.raises(StreamdeenError, match=r"already holds max_window_events$"):
        streamdeen.Forecaster(**SMALL, max_window_events=1).update(EVENTS)
