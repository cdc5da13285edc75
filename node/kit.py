"""What the calls on a repository's contents work with, in one storage set."""

from dataclasses import dataclass

from millpond.node.access import Access
from millpond.node.admission import Admissions
from millpond.node.git.command import Git
from millpond.node.partial.loader import Loader
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes.edits import Edits


@dataclass(frozen=True)
class Kit:
    node: str
    git: Git
    scratch: Scratch
    access: Access
    views: Views
    loader: Loader
    admissions: Admissions
    edits: Edits
