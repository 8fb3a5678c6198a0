"""What goes on while the loop is busy with a window."""

import threading

from benchmarks.harness import wait_for

from streamdeen.cli import main
from streamdeen.kafka.consumer import TopicReader
from streamdeen.pipeline.window_processor import WindowProcessor
from tests.support.streams import in_windows, reference, teams

EVENTS = teams(windows=5)


def test_events_are_read_and_the_state_can_be_inspected(site, monkeypatch, capsys):
    close, fetch, fetched = WindowProcessor.close, TopicReader._fetch, []
    fitting, may_end = threading.Event(), threading.Event()

    def slow_close(processor, *given):
        if processor.network.model.slots_seen == 1:
            fitting.set()
            may_end.wait(120)
        return close(processor, *given)

    def watched_fetch(source, seconds):
        polled = fetch(source, seconds)
        if fitting.is_set():
            fetched.extend(each for records in polled.values() for each in records)
        return polled

    monkeypatch.setattr(WindowProcessor, "close", slow_close)
    monkeypatch.setattr(TopicReader, "_fetch", watched_fetch)
    with site.serving():
        site.feed(in_windows(EVENTS, 0, 1), close=True)
        site.wait_for_metric("forecasts_total", 1)
        site.feed(in_windows(EVENTS, 1, 2), close=True)
        assert fitting.wait(120)
        site.feed(in_windows(EVENTS, 2, 5), close=True, per_record=1)
        wait_for(lambda: len(fetched) >= 180, "the events to be read ahead")
        assert main(["inspect", str(site.state), "--vertex", "a1"]) == 0
        may_end.set()
        expected = reference(EVENTS)
        assert site.subscriber().messages(len(expected)) == expected
    assert "Vertex a1 of the network default" in capsys.readouterr().out
