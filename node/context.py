"""What the calls on a repository's contents work with, in one storage set."""

from dataclasses import dataclass

from millpond.node.admission import Admissions
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.git.command import Git
from millpond.node.partial.lazy_fetch import LazyFetcher
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes.api_writes import ApiWrites


@dataclass(frozen=True)
class SetContext:
    node: str
    git: Git
    scratch: Scratch
    route_check: RouteCheck
    views: Views
    lazy_fetcher: LazyFetcher
    admissions: Admissions
    edits: ApiWrites
