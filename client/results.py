"""Gives a job's result its type, which depends on the job's kind."""

from typing import TypeVar

import msgspec

from millpond.cluster.api.models import Job
from millpond.cluster.errors import MillpondError

T = TypeVar("T")


def result_of(job: Job, kind: type[T]) -> T:
    try:
        return msgspec.convert(job.result, kind)
    except msgspec.ValidationError as error:
        raise MillpondError(
            f"job {job.id} ({job.state}) has no {kind.__name__} as its result: {error}"
        ) from None
