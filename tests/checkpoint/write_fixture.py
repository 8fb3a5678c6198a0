"""Write the fixture of a new checkpoint format: `python -m tests.checkpoint.write_fixture`."""

import tempfile
from pathlib import Path

import pytest

from streamdeen.checkpoint import chains, codec
from streamdeen.checkpoint.codec import VERSION, Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon.recovery import SourcePosition
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.events import concatenate
from streamdeen.stream.watermark import Watermark
from tests.support.sparse import as_if_large
from tests.support.streams import START, WIDTH, events_of, flood, in_windows, small, teams

codec.PART_BYTES = 7000  # so that the fixture has parts, as a large state does
events, now = teams(windows=5), float(START + 5 * WIDTH)
updater = Updater(small(surprise_rate=0.05, live=True))
updater.add(events)
list(updater.advance(START + 4 * WIDTH))
watermark = Watermark(updater.grid, lateness=0, idle_timeout=15)
watermark.watch("events:0", now)
watermark.observe("events:0", events["time"].to_numpy(), now)
position = SourcePosition(
    inputs={"events": "0b1d5a4e-7c1f-4b53-9a57-3f1e2d6c8a90"},
    output="forecasts",
    offsets={"events:0": len(events)},
    watermark=watermark.saved(updater.frontier),
    requests=["5f0c2d7e9a1b4c38"],
)
with tempfile.TemporaryDirectory() as folder:
    CheckpointStore(Path(folder)).save(Checkpoint(updater.snapshot(), {"serve": position}))
    for file in Path(folder).iterdir():
        # A fixture that exists stands for the state that users have, so it is never overwritten.
        with Path(__file__).with_name(f"format-{VERSION}{file.suffix}").open("xb") as fixture:
            fixture.write(file.read_bytes())

# A chain, whose whole checkpoint has a background, a panel and the bundle of an idle network.
as_if_large(pytest.MonkeyPatch())
codec.PART_BYTES, chains._SHORT_LOG = 2**20, 300
(folder := Path(__file__).with_name(f"format-{VERSION}-chain")).mkdir()
store, updater = (
    CheckpointStore(folder),
    Updater(small(surprise_rate=0.25, live=True, publish="changed")),
)
crowd = events_of(*((f"x{2 * number}", f"x{2 * number + 1}", 1) for number in range(100)))
updater.add(concatenate([crowd, teams(windows=1, network="idle")]))
events, saver = concatenate([teams(per_window=20, size=4), flood("a0", "a1", 7)]), None
for window in range(9):
    updater.add(in_windows(events, window, window + 1))
    list(updater.advance(START + min(window, 7) * WIDTH))
    list(updater.judge_open_windows(2))
    if window >= 4:
        saver = saver or chains.Chains(store, updater, None)
        newest, _ = saver.save({"step": window})
store.prune(newest, None)
