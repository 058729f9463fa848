"""Finished origins on disk: a small JSON file each, named by all that went into it."""

import hashlib
import json
import numbers
import os
import uuid
from pathlib import Path

import pandas as pd

from nlmacro.errors import InputError
from nlmacro.evaluation.jobs import Answer, Job
from nlmacro.models.var import Estimator


def can_be_shelved(job: Job) -> bool:
    """Not if it holds code or anything that its text does not show, which could change unseen."""
    model, options = job.model, job.options | {"high_frequency": None}
    plain = all(isinstance(value, numbers.Real | str | None) for value in options.values())
    ours = type(model).__module__.startswith("nlmacro.") and not getattr(
        model, "_holds_code", False
    )
    return plain and ours and "..." not in repr(model)


class Shelf:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"`checkpoint` must be the path of a folder, not {folder!r}.")
        source = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
        self.folder, self.version = Path(folder).expanduser(), hashlib.sha256(source).hexdigest()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"`checkpoint` must be a folder that can be made: {error}") from error

    def fetch(self, job: Job) -> list[Answer] | None:
        """All of its origins or none, since each may start from the one before."""
        if not can_be_shelved(job):
            return None
        try:
            found = [json.loads(self._path(job, at).read_text()) for at in job.origins]
            return [Answer(one["quantiles"], list(map(tuple, one["warnings"]))) for one in found]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, job: Job, answers: list[Answer]) -> None:
        """A failed origin is tried again next time."""
        for origin, answer in zip(job.origins, answers, strict=True):
            if answer.error is None and can_be_shelved(job):
                scratch = self.folder / f".{uuid.uuid4().hex}.part"
                try:
                    scratch.write_text(json.dumps(answer._asdict()))
                    scratch.replace(self._path(job, origin))
                finally:
                    scratch.unlink(missing_ok=True)

    def _path(self, job: Job, origin: int) -> Path:
        data, options = job.known_at(origin)
        tables = [data, *(options.pop("high_frequency", None) or [])]
        model = job.model._description() if hasattr(job.model, "_description") else job.model
        target = None if isinstance(job.model, Estimator) else job.target
        settings = self.version, model, sorted(options.items()), target, job.horizons, job.seed
        digest = hashlib.sha256(repr(settings).encode())
        if job.fits_once and origin != job.origins[0]:
            digest.update(self._path(job, job.origins[0]).name.encode())
        for table in tables:
            digest.update(repr((list(table.columns), table.index.dtype)).encode())
            digest.update(pd.Index(table.index).astype("int64").to_numpy().tobytes())
            digest.update(table.to_numpy().tobytes())
        return self.folder / f"{digest.hexdigest()[:32]}.json"
