"""Clustered Git storage.

`Client` calls a cluster's API. It returns the types of `millpond.models`, and raises those of
`millpond.errors`. docs/compatibility.md lists all that is public.
"""

from typing import TYPE_CHECKING

from millpond import old_imports
from millpond.lazy_exports import lazy_exports

try:
    from millpond import cluster  # noqa: F401
except ImportError:
    raise ImportError(
        "millpond is incomplete: it comes from a checkout in which the links in src/millpond/ are plain "
        "files. Clone it again with `git clone --config core.symlinks=true`, and install that"
    ) from None

__all__ = ["Client", "errors", "models", "result_of"]

if TYPE_CHECKING:
    from millpond import errors, models
    from millpond.client import Client, result_of
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, {".": ["errors", "models"], ".client": ["Client", "result_of"]}
    )

old_imports.install()
