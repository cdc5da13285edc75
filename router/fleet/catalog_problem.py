"""A problem with the catalog, as recovery/ reports it to monitoring/."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class CatalogProblem:
    state: Literal["healthy", "degraded", "unavailable"]
    """How it leaves the cluster. `healthy` makes it a warning."""
    text: str
