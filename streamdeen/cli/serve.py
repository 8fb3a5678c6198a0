"""Run the daemon: read events from Kafka and publish forecasts, until stopped."""

import gc
import signal
import threading

from streamdeen import logs
from streamdeen.cli import startup
from streamdeen.daemon.settings import ServeSettings

MOST_USED = (
    "columns",
    "directed",
    "bipartite",
    "top_k",
    "lateness",
    "format",
    "metrics_port",
)

Arguments = ServeSettings


def run(arguments: Arguments) -> None:
    """Run the daemon until SIGTERM or SIGINT asks it to stop."""
    logs.configure(arguments.log_format)
    # A missing token is refused before the slow imports. A file may be a pipe, and is read once.
    if arguments.api_port and arguments.api_token_file is None:
        arguments.read_api_token()
    stop = threading.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        # A handler interrupts the main thread, which may be holding the lock inside `stop`.
        # Setting it from another thread avoids a deadlock.
        signal.signal(signal_number, lambda *_: threading.Thread(target=stop.set).start())
    startup.for_forecasting()

    from streamdeen.daemon.loop import serve

    gc.freeze()  # Later garbage collections then skip the many objects of TensorFlow's import.
    serve(arguments, stop)
