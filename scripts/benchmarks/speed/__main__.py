"""Speed and memory, each figure beside something that runs on the same machine."""

from benchmarks.speed import ingest, short_runs, updating, windows
from benchmarks.streams import run_parts
from streamdeen.cli import startup

PARTS = {
    "start": short_runs.start,
    "reading": ingest.reading,
    "intake": lambda _: ingest.intake(),
    "update": updating.run,
    "tgn": short_runs.beside_tgn,
    "windows": lambda _: windows.sizes(),
    "million": lambda _: windows.million(),
}
if __name__ == "__main__":
    startup.for_any_command()
    startup.for_forecasting(windows.SETTINGS)
    run_parts("speed", __doc__, PARTS)
