"""Type the commands of docs/tutorial.md into a shell, and check what a reader would see."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from benchmarks.harness import Subscriber, free_port, wait_for

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/tutorial.md").read_text()
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
DAY = 86400
JANUARY_11 = 1_704_931_200

# These blocks are not run: the package is installed already, and a fixture provides the broker.
INSTALL, START_BROKER = "python3 -m venv", "scripts/broker --port 9092"
SUBSCRIBER_HEADING = re.compile(r"'default' from \d+: \d+ vertices")


class Terminal:
    """One Bash session, which ends at the first command that fails."""

    def __init__(self, folder):
        self._screen, self._blocks_typed = folder / "screen", 0
        environment = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "TMPDIR": str(folder),
            "no_proxy": "127.0.0.1",
        }
        with self._screen.open("ab") as screen:
            self._shell = subprocess.Popen(
                ["bash", "-euo", "pipefail"],
                stdin=subprocess.PIPE,
                stdout=screen,
                stderr=screen,
                cwd=ROOT,
                env=environment,
                text=True,
                start_new_session=True,
            )

    @property
    def screen(self):
        return self._screen.read_text()

    def run(self, commands):
        self._blocks_typed += 1
        prompt = f"[block {self._blocks_typed} is done]"
        print(f"{commands}echo '{prompt}'", file=self._shell.stdin, flush=True)
        self.wait_until_shown(prompt)

    def wait_until_shown(self, text):
        def is_shown():
            assert self._shell.poll() is None, "a command failed"
            return text in self.screen

        wait_for(is_shown, repr(text), seconds=240)

    def close(self):
        """End the shell, and whatever it left running in the background."""
        with suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()


@pytest.fixture
def terminal(tmp_path):
    session = Terminal(tmp_path)
    yield session
    session.close()
    print(session.screen, *(log.read_text() for log in tmp_path.glob("*/serve.log")))


def test_the_tutorial_leads_from_a_file_to_a_subscriber(broker, terminal, tmp_path):
    addresses = {"127.0.0.1:9092": broker.servers, "9108": str(free_port())}
    addresses["9109"] = str(free_port())
    for language, text in BLOCKS:
        if language == "text":
            for heading in SUBSCRIBER_HEADING.findall(text):  # a reader waits for these too
                terminal.wait_until_shown(heading)
        elif not text.startswith((INSTALL, START_BROKER)):
            terminal.run(re.sub("|".join(addresses), lambda found: addresses[found[0]], text))

    (output,) = tmp_path.glob("*/forecasts.jsonl")
    replayed = list(map(json.loads, output.read_text().splitlines()))
    subscriber = Subscriber(broker.servers, "forecasts")
    try:
        served = subscriber.messages(at_least=1)
    finally:
        subscriber.close()

    def on_january_11(messages):
        return [each for each in messages if each["window_start"] == JANUARY_11]

    windows = [each for each in served if each["type"] == "window"]
    assert [each["window_start"] for each in windows] == [JANUARY_11 + n * DAY for n in range(3)]
    assert all(each.pop("next_score")["events"] for each in windows)
    assert on_january_11(served) == on_january_11(replayed), "the daemon did not start warm"
    assert all(each["score"]["recall"] > 0.1 for each in windows)

    screen = terminal.screen
    assert re.search(r"src,dst,time\n.*\n.*\n", PAGE)[0] in screen
    assert re.search(rf'"window_start":{JANUARY_11},.*"src":"25",.*"new_links"', screen)
    assert SUBSCRIBER_HEADING.findall(screen) == SUBSCRIBER_HEADING.findall(PAGE)
    assert screen.count(" may meet ") >= 6
    live_events = sum(each["closed"]["events"] for each in windows[1:])
    assert f"streamdeen_events_total {live_events}.0" in screen
    before, after = re.findall(r'"type":"next".*"time":(\d+).*"partners":(.*)', screen)
    assert before[0] < after[0]
    assert before[1] != after[1]
    assert "stopped" in output.with_name("serve.log").read_text()
