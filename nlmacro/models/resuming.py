"""What a checkpoint must have in common with the fit that resumes from it."""

from typing import Any

from nlmacro.data.sample import Sample
from nlmacro.sampling.checkpoint import Checkpoint
from nlmacro.sampling.runner import Schedule


def with_checkpoint(schedule: Schedule, path: object, model: Any, sample: Sample) -> Schedule:
    if path is None:
        return schedule
    identity = {"data": sample.digest, "settings": model._description(), **schedule.settings}
    if hasattr(model, "_code"):
        identity["code"] = model._code(sample)
    return schedule._replace(checkpoint=Checkpoint(path, identity))
