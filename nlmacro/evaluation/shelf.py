"""Finished origins on disk: a small JSON file each, named by all that went into it."""

import hashlib
import json
import os
import uuid
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from nlmacro.errors import InputError
from nlmacro.evaluation.jobs import Answer, Job
from nlmacro.models.var import Estimator


def can_be_shelved(model: object) -> bool:
    """Not if it holds code or a prior that its text does not show, which could change unseen."""
    return not getattr(model, "_holds_code", False) and "..." not in repr(model)


class Shelf:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder, self.version = Path(folder).expanduser(), version("nlmacro")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"`checkpoint` must be a folder that can be made: {error}") from error

    def fetch(self, job: Job) -> list[Answer] | None:
        """All of its origins or none, since each may start from the one before."""
        try:
            found = [json.loads(self._path(job, at).read_text()) for at in job.origins]
            return [Answer(one["quantiles"], list(map(tuple, one["warnings"]))) for one in found]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, job: Job, answers: list[Answer]) -> None:
        """A failed origin is tried again next time."""
        for origin, answer in zip(job.origins, answers, strict=True):
            if answer.error is None and can_be_shelved(job.model):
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
        for table in tables:
            digest.update(repr((list(table.columns), table.index.dtype)).encode())
            digest.update(pd.Index(table.index).astype("int64").to_numpy().tobytes())
            digest.update(table.to_numpy().tobytes())
        return self.folder / f"{digest.hexdigest()[:32]}.json"
