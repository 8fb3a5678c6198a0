"""Speed and memory: of reading, of intake through Kafka, of large windows, and of starting."""

from benchmarks.speed import ingest, windows
from benchmarks.streams import run_parts

PARTS = {
    "start": lambda _: ingest.start(),
    "reading": ingest.reading,
    "intake": lambda _: ingest.intake(),
    "windows": lambda _: windows.run(),
}
if __name__ == "__main__":
    run_parts("speed", __doc__, PARTS)
