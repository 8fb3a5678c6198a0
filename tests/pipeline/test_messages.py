import json
from functools import partial
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
import pytest

from streamdeen.arrays.resources import spans
from streamdeen.pipeline import links_encoding, messages
from streamdeen.stream.serialization import FORMATS, MSGPACK
from tests.support.streams import START, WIDTH, events_of, forecast, in_windows, run, small, teams

EVENTS = teams(size=20)
SCHEMAS = Path(__file__).parents[2] / "docs/schemas"


@pytest.fixture(scope="module")
def published():
    return forecast(EVENTS)


def pairs_in(first, end):
    rows = in_windows(EVENTS, first, end).to_pylist()
    return {pair for row in rows for pair in [(row["src"], row["dst"]), (row["dst"], row["src"])]}


def of_window(published, number):
    return [each for each in published if each["window_start"] == START + number * WIDTH]


def test_messages_and_events_follow_their_schemas(published):
    gapped = forecast(events_of(("a", "b", 0), ("a", "b", 900)))
    with_live = forecast(events_of(("a", "c", 0), ("a", "c", 900)), small(live=True))
    schemas = {path.stem: json.loads(path.read_text()) for path in SCHEMAS.glob("*.json")}
    for message in [*of_window(published, 8), *gapped, *with_live]:
        optional = set() if message in with_live else {"next_score"}
        assert message.keys() == schemas[message["type"]]["properties"].keys() - optional
        jsonschema.Draft202012Validator(schemas[message["type"]]).validate(message)
    jsonschema.validate(EVENTS.slice(0, 3).to_pylist(), schemas["events"])


def test_lists_are_sorted_and_new_links_have_never_met(published):
    *links, window = of_window(published, 5)
    met = pairs_in(0, 5)
    assert sorted(each["src"] for each in links) == sorted({src for src, _ in met})
    assert window["links_messages"] == window["vertices"] == len(links)
    for each in links:
        for entries in (each["links"], each["new_links"]):
            assert len({link["dst"] for link in entries} - {each["src"]}) == 10
            assert [link["p"] for link in entries] == sorted(
                (link["p"] for link in entries), reverse=True
            )
        assert not {(each["src"], link["dst"]) for link in each["new_links"]} & met


def test_both_ends_give_an_unordered_pair_one_probability(published):
    *links, window = of_window(published, 5)
    p = {(each["src"], link["dst"]): link["p"] for each in links for link in each["links"]}
    assert all(p.get((dst, src), each) == each for (src, dst), each in p.items())
    distinct = sorted({frozenset(pair): each for pair, each in p.items()}.values(), reverse=True)
    assert [each["p"] for each in window["top_links"]] == distinct[:10]


def test_the_score_is_what_a_subscriber_would_count(published):
    *links, _ = of_window(published, 5)
    known = {each["src"] for each in links}
    truth = {pair for pair in pairs_in(5, 6) if set(pair) <= known}
    listed, new = (
        {(each["src"], link["dst"]): link["p"] for each in links for link in each[key]}
        for key in ("links", "new_links")
    )
    gaps = np.zeros(10)
    for pair, p in listed.items():
        gaps[int(10 * p)] += p - (pair in truth)

    window = of_window(published, 6)[-1]
    assert window["closed"] == {
        "events": 60,
        "pairs": len(pairs_in(5, 6)) // 2,
        "new_vertices": len({src for src, _ in pairs_in(5, 6)} - known),
        "surge_vertices": 0,
        "flooded_targets": 0,
    }
    expected = {
        "recall": len(truth & listed.keys()) / len(truth),
        "new_recall": len(truth & new.keys()) / len(truth - pairs_in(0, 5)),
        "ece": np.abs(gaps).sum() / sum(listed.values()),
    }
    assert {key: window["score"][key] for key in expected} == pytest.approx(expected, abs=1e-4)


def test_past_the_cap_the_likeliest_sources_get_messages():
    rows = [("hub", f"leaf{n}", w * WIDTH) for w in range(3) for n in range(w, 8)]
    assert [each.get("src") for each in forecast(events_of(*rows), small(max_sources=1))[-2:]] == [
        "hub",
        None,
    ]


def test_records_hold_the_same_messages_under_keys_that_no_id_can_confuse():
    events = events_of(('a","b', "\n☃", 0, 1.0, "n]"))
    (update,) = run(events, small())
    keys, values = zip(*messages.records(update, small(), MSGPACK, per_record=1), strict=True)
    assert list(map(msgpack.unpackb, values)) == forecast(events)
    assert list(map(json.loads, keys)) == [
        ["links", "n]", "\n☃"],
        ["links", "n]", 'a","b'],
        ["window", "n]"],
    ]


@pytest.mark.parametrize("form", FORMATS.values(), ids=FORMATS)
@pytest.mark.parametrize("changes", [{}, {"bipartite": True}], ids=str)
def test_messages_are_encoded_as_the_library_would_encode_them(form, changes, monkeypatch):
    """Some lists are empty, some are too long for msgpack's short form, and chunks are small."""
    monkeypatch.setattr(links_encoding, "spans", partial(spans, size=25))
    odd = events_of(('é"\n', "\\" * 40, 0), ("a", "\x7f😀", 0), ("a", 'é"\n', 100))
    settings = small(top_k=20, **changes)
    for update in [*run(odd, settings), run(in_windows(EVENTS, 0, 2), settings)[-1]]:
        found = messages.encoded_links_messages(update, settings, form).to_pylist()
        assert found == [*map(form.dumps, messages.links_messages(update, settings))]
