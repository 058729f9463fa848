"""Chains on disk while they run. A sweep's key depends on its number, so they resume exactly."""

import contextlib
import json
import time
import zipfile
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from nlmacro.errors import InputError
from nlmacro.runtime.devices import current_device
from nlmacro.runtime.disk import as_folder, replacing, write_text

Arrays = dict[str, np.ndarray]
MANIFEST = "nlmacro-checkpoint.json"
# A chain is saved after this share of the time that it has run, within these seconds.
SHARE, SECONDS = 0.05, (0.5, 60.0)


class Checkpoint:
    """A folder, and by name all that the draws in it must have come from."""

    def __init__(self, path: object, identity: dict[str, object]) -> None:
        self.folder, self.failures = as_folder(path, "checkpoint"), dict[str, bool]()
        text, manifest = json.dumps(identity, default=str), self.folder / MANIFEST
        if not any(self.folder.glob("chain-*.npz")):
            try:
                write_text(manifest, text)
            except OSError as error:
                raise InputError(f"Cannot write to the checkpoint {path}: {error}") from error
            return
        try:
            saved = dict(json.loads(manifest.read_text()))
        except (OSError, ValueError, TypeError):
            raise self.refusal(f"has no readable {MANIFEST}") from None
        if other := [name for name, value in json.loads(text).items() if saved.get(name) != value]:
            raise self.refusal(f"is from a fit with other {' and '.join(other)}")

    def note(self, failure: str) -> None:
        self.failures.setdefault(failure, False)

    def unreported(self) -> list[str]:
        """The failures that have not been asked for before."""
        new = [failure for failure, reported in self.failures.items() if not reported]
        self.failures = dict.fromkeys(self.failures, True)
        return new

    def refusal(self, cause: str) -> InputError:
        return InputError(f"The checkpoint {self.folder} {cause}. Delete it, or name another.")


class ChainFiles:
    """One chain's files: its last state, and each stretch of draws that came before that."""

    def __init__(self, checkpoint: Checkpoint, name: str, after_one_sweep: PyTree) -> None:
        self.checkpoint, self.name = checkpoint, name
        # One sweep's result shows a change in the code that the settings do not.
        leaves, self.structure = jax.tree.flatten(after_one_sweep)
        self.checksum = np.array([np.abs(np.asarray(leaf, float)).sum() for leaf in leaves])
        self.ends, self.chunks = list[int](), 0
        self.began = self.saved = time.monotonic()

    def resume(self) -> tuple[PyTree, int, list[Arrays]] | None:
        """The state, the sweeps behind it and their draws, if any were saved."""
        if not self._path().exists():
            return None
        try:
            saved = _read(self._path())
            checksum, ends, done = (
                saved.pop("witness"),
                saved.pop("ends").tolist(),
                saved.pop("done"),
            )
            chunks = [_read(self._path(*span)) for span in zip([0, *ends], ends, strict=False)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            self.checkpoint.note("Part of the checkpoint was damaged, and was run again.")
            return None
        # An accelerator may sum in another order each time.
        tolerance = 1e-9 if current_device().platform == "cpu" else 1e-4
        if checksum.shape != self.checksum.shape or not np.allclose(
            checksum, self.checksum, tolerance, 0, True
        ):
            raise self.checkpoint.refusal(
                "is from other code, or another version or kind of machine"
            )
        self.ends, self.chunks = ends, len(chunks)
        state = jax.tree.unflatten(self.structure, list(saved.values()))
        return jax.device_put(state), int(done), chunks

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self.saved >= np.clip(SHARE * (self.saved - self.began), *SECONDS)

    def save(self, state: PyTree, done: int, chunks: list[Arrays]) -> None:
        """A failure costs the checkpoint, not the fit. It is tried again next time."""
        self.saved, ends = time.monotonic(), list(self.ends)
        leaves = {f"leaf{at}": np.asarray(leaf) for at, leaf in enumerate(jax.tree.leaves(state))}
        try:
            if new := chunks[self.chunks :]:
                _write(self._path(max(ends, default=0), done), joined([dict(c) for c in new]))
                ends.append(done)
            about = {"witness": self.checksum, "ends": np.array(ends, int), "done": np.array(done)}
            _write(self._path(), leaves | about)
        except OSError as error:
            self.checkpoint.note(f"The checkpoint is out of date: {error.strerror}.")
        else:
            self.ends, self.chunks = ends, len(chunks)

    def _path(self, *sweeps: int) -> Path:
        return self.checkpoint.folder / f"{'-'.join(['chain', self.name, *map(str, sweeps)])}.npz"


def joined(chunks: list[Arrays]) -> Arrays:
    """Along the first axis, with zeros where they are narrower. Each is emptied on the way."""
    result = {}
    for name in list(chunks[0]):
        shapes = np.array([chunk[name].shape for chunk in chunks])
        whole = np.zeros((shapes[:, 0].sum(), *shapes.max(axis=0)[1:]), chunks[0][name].dtype)
        for chunk, end in zip(chunks, shapes[:, 0].cumsum(), strict=True):
            part = chunk.pop(name)
            whole[(slice(end - len(part), end), *map(slice, part.shape[1:]))] = part
        result[name] = whole
    return result


def _write(path: Path, arrays: Arrays) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def _read(path: Path) -> Arrays:
    with path.open("rb") as file, contextlib.closing(np.lib.npyio.NpzFile(file)) as arrays:
        return dict(arrays)
