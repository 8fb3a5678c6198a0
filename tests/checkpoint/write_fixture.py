"""Write the fixture of a new checkpoint format: `python -m tests.checkpoint.write_fixture`."""

import tempfile
from pathlib import Path

from streamdeen.checkpoint import codec
from streamdeen.checkpoint.codec import VERSION, Checkpoint
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.daemon.recovery import SourcePosition
from streamdeen.pipeline.updater import Updater
from streamdeen.stream.watermark import Watermark
from tests.support.streams import START, WIDTH, small, teams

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
