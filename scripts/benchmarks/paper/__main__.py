"""Reproduce the experiments of Ng and Silva's paper."""

from pathlib import Path

from benchmarks.paper import departures, labels, links, senate, sparsity
from benchmarks.streams import run_parts

PARTS = {
    "links": links.run,
    "sparsity": lambda _: sparsity.run(),
    "labels": lambda _: labels.run(),
    "senate": lambda data: senate.run(data, picture=None),
    "picture": lambda data: senate.run(data, picture=Path("senate.png")),
    "departures": departures.run,
}
run_parts("paper", __doc__, PARTS, on_request=("picture", "departures"))
