"""Compile the kernels and the tests' usual model, or load them from the caches on disk."""

from streamdeen.cli import startup


def warm_up():
    """Call this before any other use of TensorFlow, or XLA will not find its cached programs.

    Their names hold a count of all that TensorFlow has made in the process so far.
    """
    startup.for_any_command()
    startup.for_forecasting()

    from tests.support.streams import forecast, teams

    forecast(teams(windows=4))


if __name__ == "__main__":
    warm_up()
