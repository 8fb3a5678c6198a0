"""Read a state directory without its lock, so that a daemon which is using it is not disturbed."""

from pathlib import Path
from typing import NamedTuple

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.storage import refuse_url
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.errors import StateError


class LoadedCheckpoint(NamedTuple):
    """A checkpoint, with the path of its file and its size in bytes."""

    path: Path
    size: int
    checkpoint: Checkpoint


def checkpoint_folders(state: Path) -> list[Path]:
    """Return the partitions' folders in numeric order, or `state` itself if it has none."""
    refuse_url(state)
    try:
        partitions = [each for each in state.iterdir() if each.match("partition-*")]
    except OSError as error:
        raise StateError(f"cannot read the state directory {state}: {error.strerror}") from None
    return sorted(partitions, key=lambda each: (len(each.name), each.name)) or [state]


def load_newest(folder: Path) -> LoadedCheckpoint:
    """Load the newest intact checkpoint in `folder`.

    A writer may delete a checkpoint between the listing and the reading, so a failed read is tried
    again if the listing has changed.
    """
    store = CheckpointStore(folder)
    while names := store.names():
        try:
            name, checkpoint = store.load(names)
            return LoadedCheckpoint(folder / name, store.size(name), checkpoint)
        except StateError:
            if store.names() == names:
                raise
    raise StateError(f"{folder} holds no checkpoint")
