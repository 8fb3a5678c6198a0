"""Topics in other shapes than the plain one, on a real broker."""

import io
import logging
from datetime import datetime
from zoneinfo import ZoneInfo

import fastavro
import pytest
from benchmarks.harness import flags, wait_for

from streamdeen.cli import main
from streamdeen.errors import UnavailableError
from streamdeen.kafka.feeding import FeedPlan, by_network, feed
from streamdeen.kafka.sampling import sample_topic
from streamdeen.kafka.topic_settings import TopicSettings
from streamdeen.stream.serialization import MSGPACK
from tests.support.records import MockRegistry, as_json, framed
from tests.support.streams import START, WIDTH, events_of, in_windows, reference, teams

EVENTS = teams(windows=3)
HOME = next(by_network(EVENTS, 3))[0]
"""The partition to which `resend` sends the default network."""
CALL = {
    "type": "record",
    "name": "Call",
    "fields": [
        {"name": "caller", "type": "string"},
        {"name": "callee", "type": ["null", "string"]},
        {"name": "ts", "type": "double"},
    ],
}


@pytest.fixture
def registry():
    with MockRegistry() as server:
        yield server


def calls(events):
    return [{"caller": e["src"], "callee": e["dst"], "ts": e["time"]} for e in events.to_pylist()]


def in_avro(schema_id, call):
    fastavro.schemaless_writer(file := io.BytesIO(), CALL, call)
    return framed(schema_id, file.getvalue())


def test_the_daemon_waits_for_the_registry_and_loses_nothing(site, registry, caplog):
    def wait_until_it_waits():
        wait_for(lambda: "schema registry" in site.get("/readyz")[1], "it to wait")

    schema = registry.register("calls-value", CALL)
    first, rest = calls(EVENTS)[:30], calls(EVENTS)[30:]
    options = {"schema_registry": registry.url, "idle_timeout": 1}
    registry.reply = 503, {}, b""
    with caplog.at_level(logging.INFO), site.serving(**options):
        # The window of the first events is half read, while another partition runs far ahead.
        site.send(*map(as_json, first), *(in_avro(schema, each) for each in rest[:-60]))
        wait_until_it_waits()
        site.send(*map(as_json, rest[-60:]), partition=1)
        site.send(None, b"nonsense", key=b"gone", partition=2)
        for _ in range(4):  # far longer than the idle timeout
            site.clock.skip(1)
            site.wait_for_metric("registry_errors_total", site.metric("registry_errors_total") + 2)
        assert site.get("/healthz")[0] == 200
        assert [site.metric(f"{name}_total") for name in ("events", "forecasts", "rejects")] == [
            30,
            0,
            0,
        ]
    assert caplog.text.count("status 503. Waiting for it") == 1
    assert "reading events as src=caller, dst=callee, time=ts" in caplog.text

    with site.serving(**options | {"idle_timeout": 600}, ready=False):
        wait_until_it_waits()
        registry.reply = None
        site.wait_for_metric("events_total", len(rest))
        closing = [("watermark", b"%d" % (START + 3 * WIDTH))]
        for partition in range(3):
            site.send(b"[]", partition=partition, headers=closing)
        assert site.subscriber().messages(len(reference(EVENTS))) == reference(EVENTS)
        assert [site.metric(name) for name in ("tombstones_total", "ready")] == [1, 1]
    assert [each.value for each in site.subscriber(".dead-letters").read()] == [b"nonsense"]


def test_mapped_events_on_the_wrong_partition_are_sent_back_to_the_right_one(site):
    def record(events):
        return as_json([[e["dst"], e["src"], 1000 * e["time"]] for e in events.to_pylist()])

    window = in_windows(EVENTS, 0, 1)
    with site.serving(keyed=True, columns="2,1,3", time_unit="ms"):
        site.send(record(window[:40]), partition=HOME)
        site.wait_for_metric("events_total", 40)
        site.send(record(window[40:]), partition=(HOME + 1) % 3)
        letters = site.subscriber(".dead-letters")
        wait_for(letters.read, "the dead letter")
        options = flags(
            bootstrap_servers=site.connection.bootstrap_servers, output_topic=site.output
        )
        assert main(["resend", *options, "--reason=wrong_partition"]) == 0
        site.wait_for_metric("events_total", 60)
        site.send(b"[]", partition=HOME, headers=[("watermark", b"%d" % (START + WIDTH))])
        assert site.subscriber().messages(len(reference(window))) == reference(window)


def test_a_bad_event_among_good_ones_is_sent_back_alone(site):
    window = in_windows(EVENTS, 0, 1)
    log = [each | {"caller": each["caller"].upper(), "kind": "call"} for each in calls(window)]
    log = [*log[:-1], {"kind": "ping"}, log[-1] | {"callee": None, "spare": log[-1]["callee"]}]
    options = {"where": "kind=call", "fold_case": True}
    with site.serving(columns="caller,callee,ts", **options):
        site.send(as_json(log))
        letters = site.subscriber(".dead-letters")
        wait_for(letters.read, "the dead letter")
        assert [site.metric(f"{x}_total") for x in ("events", "filtered_rows")] == [59, 1]
    with site.serving(columns="caller,spare,ts", **options):
        given = flags(bootstrap_servers=site.connection.bootstrap_servers, output_topic=site.output)
        assert main(["resend", *given, "--reason=unreadable"]) == 0
        site.wait_for_metric("events_total", 1)
        for partition in range(3):
            site.send(b"[]", partition=partition, headers=[("watermark", b"%d" % (START + WIDTH))])
        assert site.subscriber().messages(len(reference(window))) == reference(window)


def test_months_in_a_zone_from_events_that_feed_has_marked_as_plain(site):
    def midnight(month, day=1):
        return datetime(2024, month, day, tzinfo=ZoneInfo("Europe/Paris")).timestamp()

    days = [(month, day) for month in (2, 3, 4) for day in range(1, 25)]
    events = events_of(
        *((f"a{d % 3}", f"b{d % 4}", midnight(m, d) - START, 1, "n") for m, d in days)
    )
    plan = FeedPlan(site.input, MSGPACK, 5, None, midnight(5), verbatim=True)
    feed(site.connection, events, plan, lambda _: None)
    with site.serving(window="1mo", timezone="Europe/Paris", keyed=True, time_unit="ms"):
        site.wait_for_metric("forecasts_total", 3)
    windows = [each for each in site.subscriber().messages() if each["type"] == "window"]
    assert [(e["window_start"], e["window_end"], e["closed"]["events"]) for e in windows] == [
        (midnight(month), midnight(month + 1), 24) for month in (3, 4, 5)
    ]


def test_preview_shows_a_topic_and_the_command_that_serves_it(site, registry, capsys):
    schema = registry.register("calls-value", CALL)
    site.send(*(in_avro(schema, each) for each in calls(EVENTS)), b"nonsense")
    options = flags(bootstrap_servers=site.connection.bootstrap_servers, topic=site.input)
    assert main(["preview", *options]) == 1
    assert "give --schema-registry" in capsys.readouterr().out
    assert main(["preview", *options, f"--schema-registry={registry.url}"]) == 0
    shown = capsys.readouterr().out
    assert "src=caller, dst=callee, time=ts" in shown
    assert f"{len(EVENTS)} events" in shown
    assert "neither msgpack nor JSON" in shown
    command = shown.splitlines()[-1]
    assert f"serve --input-topic {site.input}" in command
    assert f"--schema-registry {registry.url}" in command


@pytest.mark.own_broker
def test_a_sample_has_both_ends_of_a_topic_and_leaves_no_trace(site, registry):
    def sample():
        servers = site.connection.bootstrap_servers
        settings = TopicSettings(bootstrap_servers=servers, schema_registry=registry.url)
        return sample_topic(settings, site.input)

    def groups():
        with site.connection.admin() as admin:
            return {each["group_id"] for each in admin.list_groups()}

    before, empty = groups(), sample()
    assert (len(empty.events), empty.sampled, empty.records, empty.partitions) == (0, 0, 0, 3)
    schema = registry.register("calls-value", CALL)
    site.send(*(in_avro(schema, {"caller": "a", "callee": "b", "ts": n}) for n in range(2000)))
    site.send(None, b"nonsense", as_json({"src": "a", "dst": "b", "ts": 5}), key=b"k", partition=2)
    taken = sample()
    assert {0, 1999} < set(taken.events["time"].to_pylist())
    assert (taken.sampled, taken.records, taken.tombstones) == (503, 2003, 1)
    assert [(each.partition, each.offset, each.value) for each in taken.refusals] == [
        (2, 1, b"nonsense")
    ]
    assert taken.description.startswith("src=caller, dst=callee, time=ts")
    assert "--columns src,dst,ts" in taken.warnings[0]
    assert groups() <= before
    registry.reply = 500, {}, b""
    with pytest.raises(UnavailableError, match="status 500"):
        sample()
