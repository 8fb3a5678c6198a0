"""Read events from Kafka and publish forecasts, until SIGTERM."""

import gc
import signal
import threading

from streamdeen import logs
from streamdeen.cli import startup
from streamdeen.daemon.settings import ServeSettings

Arguments = ServeSettings


def run(arguments: Arguments) -> None:
    logs.configure(arguments.log_format)
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # A handler runs amid the main thread's work, which may hold the event's own lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    startup.for_forecasting(arguments)

    from streamdeen.daemon.loop import serve

    gc.freeze()  # so that no collection goes through TensorFlow's objects
    serve(arguments, stop)
