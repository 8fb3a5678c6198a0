"""Compile the kernels and the tests' usual model, or load them from the caches on disk."""

import os
import sys

from streamdeen.cli import startup


def set_up_process():
    """Do what the commands do before TensorFlow loads, and let XLA compile in half the time.

    The tests spend far longer compiling its programs than running them. Set XLA_FLAGS to nothing
    to test the machine code that users get.
    """
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    startup.for_any_command()
    startup.for_forecasting()


def warm_up():
    set_up_process()

    from tests.support.streams import forecast, teams

    forecast(teams(windows=4))


def warm_up_live_layer():
    """Compile its kernels, which need no model and so can be compiled beside the others."""
    set_up_process()

    from streamdeen.forecast.live.learning import learn_from
    from streamdeen.pipeline.queries import pair_table
    from streamdeen.pipeline.updater import Updater
    from tests.support.streams import small, teams

    updater, events = Updater(small()), teams(windows=1)
    updater.add(events)
    learn_from(updater.network("default"), events[:0], events, small())
    updater.next_partners("default").lists(["a0"], 1)
    updater.next_partners("default").score(pair_table(["a0"], ["a1"]), None)


if __name__ == "__main__":
    warm_up_live_layer() if sys.argv[1:] == ["live"] else warm_up()
