"""Reproduce the experiments of Ng and Silva's paper."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.paper import departures, labels, links, senate, sparsity
from streamdeen.errors import StreamdeenError


def main() -> None:
    experiments: dict[str, Callable[[], None]] = {
        "links": lambda: links.run(arguments.data),
        "sparsity": sparsity.run,
        "labels": labels.run,
        "senate": lambda: senate.run(arguments.data, arguments.picture),
    }
    by_default = list(experiments)
    experiments["departures"] = lambda: departures.run(arguments.data)
    parser = argparse.ArgumentParser(prog="scripts/bench paper", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of data sets")
    parser.add_argument("--only", choices=experiments, action="append", help="run just this")
    parser.add_argument("--picture", type=Path, help="draw the Senate's adjacency in this PNG")
    arguments = parser.parse_args()
    for name in arguments.only or by_default:
        began = time.monotonic()
        try:
            experiments[name]()
        except StreamdeenError as error:
            parser.exit(1, f"{parser.prog}: {error}\n")
        print(f"[{name}: {time.monotonic() - began:.0f} s]\n", flush=True)


main()
