"""Finished origins on disk: a small JSON file each, named by all that went into it."""

import hashlib
import json
import numbers
import os
from pathlib import Path

from nlmacro.data.sample import digest
from nlmacro.disk import as_folder, source_digest, write_text
from nlmacro.evaluation.jobs import Answer, Job
from nlmacro.models.base import Estimator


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
        self.folder, self.version = as_folder(folder, "checkpoint"), source_digest()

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
                write_text(self._path(job, origin), json.dumps(answer._asdict()))

    def _path(self, job: Job, origin: int) -> Path:
        data, options = job.known_at(origin)
        tables = [data, *(options.pop("high_frequency", None) or [])]
        model = job.model._description() if hasattr(job.model, "_description") else job.model
        target = None if isinstance(job.model, Estimator) else job.target
        settings = self.version, model, sorted(options.items()), target, job.horizons, job.seed
        reused = job.fits_once and origin != job.origins[0] and self._path(job, job.origins[0]).name
        name = hashlib.sha256(repr((settings, reused, digest(*tables))).encode()).hexdigest()
        return self.folder / f"{name[:32]}.json"
