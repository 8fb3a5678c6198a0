"""Put streamdeen through kills and other accidents, and count what was lost or repeated."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.administration import set_quota
from benchmarks.faults import mixed
from benchmarks.faults.killing import Outcome, Trial
from benchmarks.harness import STREAMDEEN, Broker, flags
from benchmarks.streams import DAY, load, run_parts
from benchmarks.tables import show
from streamdeen.kafka.client import Connection
from streamdeen.settings import Settings
from streamdeen.stream.events import make_events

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
    _show(title, outcome)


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


def under_a_quota() -> None:
    """Publish one forecast of about 6 MB, at 100 kB a second."""
    src, dst = np.random.default_rng(0).integers(13_000, size=(2, 30_000)).astype(str)
    events, settings = make_events(src, dst, np.zeros(30_000)), Settings(window=DAY, communities=4)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), "group.min.session.timeout.ms=1000\n") as broker,
    ):
        set_quota(Connection(bootstrap_servers=broker.servers), "ANONYMOUS", 100_000)
        outcome = Trial(broker.servers, Path(folder), events, settings).run(0, kill=False)
        size = sum(each.stat().st_size for each in Path(folder).rglob("kafka/[0-9a-f]*-0/*.log"))
    _show(f"{size / 1e6:.1f} MB of input and output, under a quota of 100 kB a second.", outcome)


def _show(title: str, outcome: Outcome) -> None:
    show(title, [each.replace("_", " ") for each in Outcome._fields], [list(map(str, outcome))])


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
    "quota": lambda _: under_a_quota(),
    "undisturbed": lambda data: through_kafka(data, "collegemsg", WEEKLY, 0, kill=False),
    "stops": lambda data: through_kafka(data, "collegemsg", WEEKLY, 2, kill=False),
    "kills": lambda data: through_kafka(data, "enron", DAILY, KILLS, kill=True),
    "replay": killed_replay,
}
run_parts("faults", __doc__, PARTS)
