"""Finished origins on disk: a small JSON file each, named by all that went into it."""

import hashlib
import json
import numbers
import os
from pathlib import Path

from nlmacro.data.sample import digest
from nlmacro.evaluation.jobs import Job, OriginForecast
from nlmacro.runtime.disk import as_folder, source_digest, write_text


def can_be_cached(job: Job) -> bool:
    """Not if it holds code or anything that its text does not show, which could change unseen."""
    options = job.options | {"high_frequency": None}
    plain = all(isinstance(value, numbers.Real | str | None) for value in options.values())
    return plain and job.model.is_fully_described


class ForecastCache:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder, self.version = as_folder(folder, "checkpoint"), source_digest()

    def fetch(self, job: Job) -> list[OriginForecast] | None:
        """All of its origins or none, since each may start from the one before."""
        if not can_be_cached(job):
            return None
        try:
            found = [json.loads(self._path(job, at).read_text()) for at in job.origins]
            return [
                OriginForecast(one["quantiles"], list(map(tuple, one["warnings"]))) for one in found
            ]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, job: Job, forecasts: list[OriginForecast]) -> None:
        """A failed origin is tried again next time."""
        for origin, forecast in zip(job.origins, forecasts, strict=True):
            if forecast.error is None and can_be_cached(job):
                write_text(self._path(job, origin), json.dumps(forecast._asdict()))

    def _path(self, job: Job, origin: int) -> Path:
        data, _, options, *_ = job.known_at(origin)
        tables = [data, *(options.pop("high_frequency", None) or [])]
        model, target = job.model.describe(), None if job.model.is_var else job.target
        settings = (
            self.version,
            model,
            sorted(options.items()),
            target,
            job.horizons,
            job.seed,
            job.levels,
            job.average,
        )
        reused = job.fits_once and origin != job.origins[0] and self._path(job, job.origins[0]).name
        name = hashlib.sha256(repr((settings, reused, digest(*tables))).encode()).hexdigest()
        return self.folder / f"{name[:32]}.json"
