"""Put streamdeen through kills and other accidents, and count what was lost or repeated."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.faults import mixed
from benchmarks.faults.killing import Outcome, Trial
from benchmarks.harness import STREAMDEEN, Broker, flags
from benchmarks.streams import DAY, load, run_parts
from benchmarks.tables import show
from streamdeen.settings import Settings

KILLS = 50


def through_kafka(data: Path, name: str, settings: Settings, endings: int, *, kill: bool) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), "group.min.session.timeout.ms=1000\n") as broker,
    ):
        trial = Trial(broker.servers, Path(folder), load(data, name), settings)
        outcome = trial.run(endings, kill=kill)
    title = (
        f"{name} over three partitions, with {endings} times {'SIGKILL' if kill else 'SIGTERM'}."
    )
    show(title, [each.replace("_", " ") for each in Outcome._fields], [list(map(str, outcome))])


def mixed_faults(*, keyed: bool) -> None:
    """A run that fails leaves its folder, with the logs of all its processes."""
    folder = Path(tempfile.mkdtemp(prefix="streamdeen-faults-"))
    print(f"Working in {folder}", flush=True)
    outcome, waits = mixed.run(folder, mixed.SCHEDULE, seed=int(keyed), keyed=keyed)
    rows = [[name.replace("_", " "), f"{n:,}"] for name, n in outcome._asdict().items()]
    show(
        f"Mixed faults on three brokers, with{'' if keyed else 'out'} --keyed.", ["", "count"], rows
    )
    rows = [[name, f"{seconds:.0f}"] for name, seconds in sorted(waits.items())]
    show("The longest time without a forecast.", ["during", "seconds"], rows)
    if not outcome.is_sound:
        sys.exit(1)
    shutil.rmtree(folder)


def killed_replay(data: Path) -> None:
    random, kills = np.random.default_rng(0), 0
    with tempfile.TemporaryDirectory() as name:
        calm, troubled = Path(name, "calm.jsonl"), Path(name, "troubled.jsonl")
        command = [*STREAMDEEN, "replay", str(data / "enron.csv.gz"), "--window=1d"]
        subprocess.run([*command, *flags(output=calm)], check=True, capture_output=True)
        command += flags(output=troubled, state=Path(name, "state"))
        while True:
            try:  # a timeout is a SIGKILL; they grow, so that a slow machine gets through
                patience = random.uniform(12, 22) + kills
                subprocess.run(command, check=True, capture_output=True, timeout=patience)
                break
            except subprocess.TimeoutExpired:
                kills += 1
        same = calm.read_bytes() == troubled.read_bytes()
    show("replay --state on enron.", ["kills", "same bytes"], [[str(kills), str(same)]])


WEEKLY, DAILY = Settings(window=7 * DAY), Settings(window=DAY, communities=4)
PARTS = {
    "mixed": lambda _: mixed_faults(keyed=False),
    "mixed-keyed": lambda _: mixed_faults(keyed=True),
    "undisturbed": lambda data: through_kafka(data, "collegemsg", WEEKLY, 0, kill=False),
    "stops": lambda data: through_kafka(data, "collegemsg", WEEKLY, 2, kill=False),
    "kills": lambda data: through_kafka(data, "enron", DAILY, KILLS, kill=True),
    "replay": killed_replay,
}
run_parts("faults", __doc__, PARTS)
