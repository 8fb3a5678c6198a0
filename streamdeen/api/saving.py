"""Save and load a `Forecaster`'s state, in the directories that `replay` and `serve` use.

A checkpoint says how far its writer had read, under that writer's key. A forecaster carries over
the keys that it loaded, so that the command skips what it has already taken. It always writes the
key "replay", which `replay` demands, and so a checkpoint without that key is a daemon's own.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from streamdeen.checkpoint.codec import Checkpoint
from streamdeen.checkpoint.reading import checkpoint_folders, load_newest
from streamdeen.checkpoint.storage import refuse_url
from streamdeen.checkpoint.store import CheckpointStore
from streamdeen.errors import DamagedStateError, StateError
from streamdeen.pipeline.updater import Snapshot


class StateHistory:
    """Remembers which checkpoints a forecaster continues, so that it overwrites no other."""

    def __init__(self) -> None:
        self._positions: dict[str, Any] = {}
        self._loaded_frontier: int | None = None
        self._continued: dict[Path, str] = {}
        self._stores: dict[Path, CheckpointStore] = {}

    def load(self, directory: Path) -> tuple[Snapshot, dict[str, Any]]:
        """Return a directory's newest state, and the options that its events were read with."""
        folder, *others = checkpoint_folders(directory)
        if others:
            raise StateError(
                f"{directory} holds a separate state for each partition of `serve --keyed`; "
                f"load one of its folders, such as {folder}"
            )
        path, _, (snapshot, self._positions, _) = load_newest(folder)
        self._loaded_frontier = snapshot.frontier
        if "replay" in self._positions:
            self._continued[folder.resolve()] = path.name
        return snapshot, self._positions.get("python", {}).get("reading", {})

    def save(
        self, directory: Path, snapshot: Snapshot, reading: dict[str, Any], overwrite: bool
    ) -> None:
        """Write a checkpoint, and keep the one that it continues to fall back on."""
        refuse_url(directory)
        directory = directory.resolve()
        store = self._stores.setdefault(directory, CheckpointStore(directory))
        replay = self._positions.get("replay", {})
        if snapshot.frontier != self._loaded_frontier:
            replay = {key: _past_all_output(value) for key, value in replay.items()}
        positions = self._positions | {"replay": replay, "python": {"reading": reading}}
        with store.locked():
            previous = self._checkpoint_to_follow(directory, overwrite)
            self._continued[directory] = name = store.save(Checkpoint(snapshot, positions))
            store.prune(name, previous)

    def _checkpoint_to_follow(self, directory: Path, overwrite: bool) -> str | None:
        """Return the newest checkpoint there if it is ours. Raise if saving would lose state."""
        names = self._stores[directory].names()
        if checkpoint_folders(directory) != [directory]:
            raise _belongs_to_daemon(directory)
        if not names or names[0] in self._continued.values():
            return next(iter(names), None)
        with suppress(DamagedStateError):
            path, _, checkpoint = load_newest(directory)
            if "replay" not in checkpoint.source_position:
                raise _belongs_to_daemon(directory)
            if path.name in self._continued.values():  # only damaged ones are newer
                return path.name
        if not overwrite:
            raise StateError(
                f"{directory} holds a state that this forecaster does not continue, which would be "
                "lost: load it first, save to another directory, or pass overwrite=True"
            )
        return None


def _belongs_to_daemon(directory: Path) -> StateError:
    return StateError(
        f"{directory} belongs to `serve`, which goes on only from the checkpoint that it "
        "committed, and would delete this one: save to another directory, and start the daemon "
        "with that as its --state, and once with --recover"
    )


def _past_all_output(value: Any) -> Any:
    """Move the path and length of one of `replay`'s outputs on to the end of that file.

    A later replay cuts the file back to that length, and writes the last window's messages again.
    Once that window has closed here, it would not, and they would be lost.
    """
    match value:
        case [str(path), int()]:
            with suppress(OSError):
                return path, Path(path).stat().st_size
    return value
