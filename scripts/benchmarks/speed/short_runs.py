"""Time whole commands with their start-up: short ones, replay beside TGN, and the batch fit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks import quality
from benchmarks.harness import STREAMDEEN, Broker, flags
from benchmarks.judging import judge_messages
from benchmarks.speed.targets import Ratio, speedup
from benchmarks.speed.turns import BASELINE, baseline_folder
from benchmarks.streams import load
from benchmarks.tables import show
from streamdeen.settings import Settings
from streamdeen.stream.events import Events
from streamdeen.stream.pairs import number_vertices

_REPEATS = 3
_WINDOW, _FORECASTS = "7d", "forecasts.jsonl"
_TGN = Path(__file__).with_name("tgn.py")
_TGN_HOME = Path(os.environ.get("TGN_VENV") or Path(__file__).parents[3] / ".cache" / "tgn")
_TGN_PACKAGES = ("tgm-lib==0.1.0b1", "torch==2.9.1", "torch-geometric==2.7.0")
"""tgm-lib sets no upper bounds, and the newest releases of the other two do not work together."""

_COMPILING = """
import sys
from streamdeen.cli import main, startup
startup.for_any_command()
startup.for_forecasting()
from benchmarks.speed.runner import watch_compiling
compiling = watch_compiling()
main(sys.argv[1:])
print(compiling.seconds)
"""
"""A script that runs a command, and prints the seconds spent tracing, compiling and loading."""
_MEMORY = """
import sys
from streamdeen.cli import main
status = main(sys.argv[1:])
from benchmarks.speed.runner import peak_memory
print(peak_memory())
sys.exit(status)
"""
"""A script that runs a command, and prints its peak memory in bytes."""


def start(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        events = Path(folder, "events.csv")
        events.write_text("src,dst,time\nana,bo,1709280000\n")
        kafka = flags(bootstrap_servers=broker.servers, topic="events")
        commands = {
            "--help": ["--help"],
            "feed, of one event": ["feed", str(events), *kafka],
            "tail, to the first record": ["tail", *kafka],
        }
        rows = [
            [name, f"{np.median([_until_output(given) for _ in range(5)]):.2f}"]
            for name, given in commands.items()
        ]
    show("Seconds until a command has its result. The target is 1.", ["command", "seconds"], rows)

    with tempfile.TemporaryDirectory() as folder:
        caches = {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder, "TF_XLA_FLAGS": ""}
        command, rows = [sys.executable, "-c", _COMPILING, *_replay(data, folder)], []
        for name in ("the first after installing", "a later one"):
            seconds, output = _run(command, caches)
            compiling = float(output.splitlines()[-1])
            times = f"{seconds:.1f}", f"{compiling:.1f} ({compiling / seconds:.0%})"
            rows.append([name, *times, *_judge_replay(data, folder).cells()])
    heads = ["run", "seconds", "of them compiling", *quality.HEADS]
    show("All of `replay` on collegemsg, weekly.", heads, rows)


def restart(data: Path) -> list[Ratio]:
    """Time `replay` until its first forecast, once an earlier run has filled the caches."""
    given = ["replay", str(data / "collegemsg.csv.gz"), *flags(window=_WINDOW, output="-")]
    tree = baseline_folder().name
    own = {
        "ours": {},
        BASELINE: {"PYTHONPATH": tree, "XDG_CACHE_HOME": tree, "PYTHONSAFEPATH": "1"},
    }
    turns = [[_until_output(given, each) for each in own.values()] for _ in range(8)]
    ours, theirs = np.median(turns[1:], axis=0)
    return [speedup("From a second start to the first forecast", ours, theirs, 2)]


def batch(data: Path) -> None:
    """Time `fit` and `simulate`. A fit of two events shows what starting and compiling cost."""
    with tempfile.TemporaryDirectory() as folder:
        tiny, real = Path(folder, "events.csv"), str(data / "collegemsg.csv.gz")
        tiny.write_text("src,dst,time\nana,bo,1709280000\nana,cy,1709380000\n")
        with_attention = flags(window="7d", dynamics="attas", directed=True)
        drawn = flags(slots=100, edges=50_000, vertices=20_000, births=100)
        commands = {
            "fit, of two events": ["fit", str(tiny), *flags(window="1d")],
            "fit, daily": ["fit", real, *flags(window="1d")],
            "fit, weekly, ATTAS, directed": ["fit", real, *with_attention],
            "simulate": ["simulate", *drawn, *flags(output=Path(folder, "drawn.csv"))],
        }
        rows = []
        for name, given in commands.items():
            seconds, output = _run([sys.executable, "-c", _MEMORY, *given])
            rows.append([name, f"{seconds:.0f}", f"{int(output.splitlines()[-1]) / 1e9:.1f}"])
    show("The batch fit on collegemsg, and the simulator.", ["command", "seconds", "peak GB"], rows)


def run_tgn(events: Events, *epochs: int) -> tuple[float, dict[str, Any]]:
    """Run TGN in an environment of its own, and return its seconds and what it printed."""
    if not (python := _TGN_HOME / "bin" / "python").exists():
        subprocess.run([sys.executable, "-m", "venv", _TGN_HOME], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *_TGN_PACKAGES], check=True)
    _, src, dst = number_vertices(pa.array([], pa.large_string()), events)
    times = events["time"].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.npy")
        np.save(path, np.array([src, dst, times - times[0]], np.int64))
        seconds, output = _run([str(python), "-P", str(_TGN), str(path), *map(str, epochs)])
    return seconds, json.loads(output)


def beside_tgn(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ours = np.median([_run([*STREAMDEEN, *_replay(data, folder)])[0] for _ in range(_REPEATS)])
        accuracy = _judge_replay(data, folder).cells()
    theirs, found = run_tgn(load(data, "collegemsg"))
    epochs = found["epochs"]
    best = int(np.argmax([each["auc"] for each in epochs])) + 1
    early = theirs - sum(each["seconds"] for each in epochs[best:])
    runs = {
        "replay": ours,
        f"TGN, {len(epochs)} epochs": theirs,
        f"TGN, to its best ({best})": early,
    }
    show(
        f"collegemsg, start-up included. The target is 20. TGN's test AUC is {found['auc']:.3f}.",
        ["run", "seconds", "ratio"],
        [[name, f"{seconds:.1f}", f"{seconds / ours:.1f}"] for name, seconds in runs.items()],
    )
    show("The forecasts of the last `replay` that was timed.", quality.HEADS, [accuracy])


def _replay(data: Path, folder: str) -> list[str]:
    output = Path(folder, _FORECASTS)
    return ["replay", str(data / "collegemsg.csv.gz"), *flags(window=_WINDOW, output=output)]


def _judge_replay(data: Path, folder: str) -> quality.Quality:
    """Score and check the forecasts that the command of `_replay` has written."""
    events, settings = load(data, "collegemsg"), Settings(window=_WINDOW)
    with Path(folder, _FORECASTS).open() as lines:
        found = judge_messages(map(json.loads, lines), events, settings)
    quality.check("replay of collegemsg", found)
    return found


def _run(command: list[str], environment: dict[str, str] | None = None) -> tuple[float, str]:
    began, given = time.perf_counter(), os.environ | (environment or {})
    done = subprocess.run(command, env=given, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr}")
    return time.perf_counter() - began, done.stdout


def _until_output(arguments: list[str], environment: dict[str, str] | None = None) -> float:
    """Time a command until its first line of standard output, or its end if it writes none."""
    began = time.perf_counter()
    with subprocess.Popen(
        [*STREAMDEEN, *arguments],
        stdout=-1,
        stderr=subprocess.DEVNULL,
        env=os.environ | (environment or {}),
    ) as child:
        assert child.stdout
        if not child.stdout.readline() and child.wait():
            raise RuntimeError(f"streamdeen {arguments[0]} failed")
        seconds = time.perf_counter() - began
        child.kill()
    return seconds
