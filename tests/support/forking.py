"""Commands in processes of their own, forked from one that has already imported TensorFlow.

That halves the cost of starting one. To test how the command itself starts, use a plain `Process`.
"""

import multiprocessing
import os
import subprocess
import sys

from benchmarks.harness import STREAMDEEN, Process

from streamdeen.cli import main

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["streamdeen.cli.serve", "streamdeen.daemon.loop"])


class ForkedProcess(Process):
    """A `Process` whose command begins with `STREAMDEEN`."""

    def start(self):
        self._log.write_bytes(b"")
        arguments = self._command[len(STREAMDEEN) :]
        self.child = _Child(_FORKS.Process(target=_run, args=[arguments, self._log], daemon=True))


class _Child:
    """The methods of `subprocess.Popen` that a `Process` and the tests use."""

    def __init__(self, process):
        process.start()
        self._process, self.terminate, self.kill = process, process.terminate, process.kill

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._process.name, timeout)
        return self.poll()


def _run(arguments, log):
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    sys.exit(main(arguments))
