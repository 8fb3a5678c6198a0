"""One broker for all the test workers, since each JVM costs many seconds of processor time."""

import fcntl
import pickle
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from tests.support.security import SecuredBroker


@contextmanager
def shared_broker(folder):
    """Yield the addresses and files of the broker of all the processes that name this folder.

    The first to ask starts it, and stops it once no other is using it.
    """
    described = folder / "broker.pickle"
    with (folder / "users.lock").open("w") as users, ExitStack() as stack:
        fcntl.flock(users, fcntl.LOCK_SH)
        with (folder / "start.lock").open("w") as starting:
            fcntl.flock(starting, fcntl.LOCK_EX)
            if not described.exists():
                broker = stack.enter_context(SecuredBroker(folder))
                public = ("servers", "listeners", "folder", "ca_file", "client_file")
                described.write_bytes(pickle.dumps({key: getattr(broker, key) for key in public}))
                stack.callback(described.unlink)
                stack.callback(fcntl.flock, users, fcntl.LOCK_EX)
        yield SimpleNamespace(**pickle.loads(described.read_bytes()))
