"""The next partner: its accuracy on real streams, and its freshness and cost through `serve`."""

from benchmarks.live import accuracy, served
from benchmarks.streams import run_parts

PARTS = {
    "accuracy": accuracy.streams,
    "parts": accuracy.parts,
    "wiki": accuracy.wiki,
    "tgn": accuracy.beside_tgn,
    "served": served.run,
}

if __name__ == "__main__":
    run_parts("live", __doc__, PARTS, on_request=["tgn"], without_data=["served"])
