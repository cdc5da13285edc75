"""Prometheus metrics. They include what polling learns from the nodes, so only routers are scraped."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Protocol, get_args

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from millpond.cluster.api.models import JobState, ProblemKind, WarningKind
from millpond.cluster.version import FORMAT_LEVEL, build_version
from millpond.router.catalog import jobs, last_backup, mirrors
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.webhooks import count_failing
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import State
from millpond.router.fleet.versions import level_of_set, version_of
from millpond.router.monitoring.assessment import Assessment, Assessor, state_of
from millpond.router.rest.authorize import Authorizer

_DATABASE_TIMEOUT = 2.0

_Samples = Iterable[tuple[Sequence[object], float]]


class CacheFigures(Protocol):
    hits: int
    misses: int

    @property
    def size(self) -> int: ...


def _family(name: str, meaning: str, labels: Sequence[str], samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"millpond_{name}", meaning, labels=labels)
    for values, value in samples:
        family.add_metric(list(map(str, values)), value)
    return family


class Metrics(Collector):
    """Each scrape first refreshes the figures from the database, since `collect` cannot await."""

    def __init__(
        self,
        registry: CollectorRegistry,
        database: Database,
        fleet: Fleet,
        authorizer: Authorizer | None,
        assessor: Assessor | None = None,
        pack_cache: CacheFigures | None = None,
    ) -> None:
        """Without an authorizer, anyone may read them."""
        self._registry = registry
        self._database = database
        self._fleet = fleet
        self._authorizer = authorizer
        self._pack_cache = pack_cache
        self._database_is_up = False
        self._assessor = assessor or Assessor(database, fleet, None)
        self._assessment = Assessment({}, 0, {}, [], None)
        self._version = build_version()
        self._jobs: Mapping[str, int] = {}
        self._failing_webhooks = 0
        self._mirrors = mirrors.Figures({}, 0)
        self._backed_up_at: float | None = None
        """On the monotonic clock, so that the age grows while the database is down."""
        registry.register(self)
        ProcessCollector(registry=registry)

    def http_handlers(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self._serve, name="metrics")]

    def collect(self) -> Iterator[Metric]:
        yield _family(
            "database_up", "Whether this router reaches PostgreSQL.", [], [((), self._database_is_up)]
        )
        by_state = (([state], self._jobs.get(state, 0)) for state in get_args(JobState))
        yield _family("jobs", "Jobs of the last 30 days.", ["state"], by_state)
        yield _family("webhooks_failing", "Those whose last try failed.", [], [((), self._failing_webhooks)])
        ages = [] if self._backed_up_at is None else [((), time.monotonic() - self._backed_up_at)]
        yield _family("backup_age_seconds", "Since the last complete backup, or +Inf with none.", [], ages)
        yield from self._of_pack_cache()
        yield from self._of_mirrors()
        yield from self._of_health(self._assessment)
        yield from self._of_versions()
        yield from self._of_sets()
        yield from self._of_storages()

    async def _serve(self, request: web.Request) -> web.Response:
        if self._authorizer:
            (await self._authorizer.authenticate(request)).require_everywhere("read")
        self._assessment = await self._assessor.assess(_DATABASE_TIMEOUT)
        self._database_is_up = self._assessment.outage is None and await self._count()
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    async def _count(self) -> bool:
        try:
            async with self._database.connection(_DATABASE_TIMEOUT) as connection:
                self._jobs = await jobs.counts(connection)
                self._failing_webhooks = await count_failing(connection)
                self._mirrors = await mirrors.figures(connection)
                self._backed_up_at = time.monotonic() - await last_backup.age(connection)
        except CatalogUnavailable:
            return False
        return True

    def _of_pack_cache(self) -> Iterator[Metric]:
        if cache := self._pack_cache:
            for name, meaning, value in (
                ("router_pack_cache_hits_total", "Fetches that this router had a copy for.", cache.hits),
                ("router_pack_cache_misses_total", "Repeated fetches that it had none for.", cache.misses),
                ("router_pack_cache_bytes", "Disk that this router's pack cache takes.", cache.size),
            ):
                yield _family(name, meaning, [], [((), value)])

    def _of_mirrors(self) -> Iterator[Metric]:
        by_state = (([state], self._mirrors.by_state.get(state, 0)) for state in ("new", "ok", "failing"))
        yield _family("mirrors", "Mirrors, by how their last sync went.", ["state"], by_state)
        meaning = "The longest that a mirror which is due has waited for a router."
        yield _family("mirror_overdue_seconds", meaning, [], [((), self._mirrors.seconds_overdue)])

    def _of_health(self, found: Assessment) -> Iterator[Metric]:
        state = state_of(found.problems)
        states = (([each], each == state) for each in get_args(State))
        yield _family("health", "1 for the state that the cluster is in.", ["state"], states)
        counted = Counter((each.kind, each.state) for each in found.problems)
        kinds = product(get_args(ProblemKind), ("degraded", "unavailable"))
        meaning = "What `millpond status` finds wrong."
        yield _family("problems", meaning, ["kind", "state"], ((key, counted[key]) for key in kinds))
        warnings = (([kind], counted[kind, "healthy"]) for kind in get_args(WarningKind))
        yield _family("warnings", "What needs an operator, though all is served.", ["kind"], warnings)

        weak = down = 0
        for set_id, diagnosis in found.sets.items():
            health, count = self._fleet.health_now(set_id), found.counts.get(set_id, 0)
            is_short = len(health.up) < max(len(health.members), self._fleet.topology.wanted.get(set_id, 0))
            weak += count if is_short or diagnosis.is_weak else min(count, len(diagnosis.weakened))
            down += count if health.state == "unavailable" else min(count, len(diagnosis.unserved))
        for name, meaning, value in (
            ("repositories", "Repositories, without pools.", sum(found.counts.values())),
            ("repositories_in_trash", "Deleted repositories that can still be restored.", found.trash),
            ("repositories_under_replicated", "Those with fewer good copies than they should have.", weak),
            ("repositories_unavailable", "Those that cannot be served.", down),
        ):
            yield _family(name, meaning, [], [((), value)])

    def _of_versions(self) -> Iterator[Metric]:
        seen = {node.storage.name: last for node in self._fleet.nodes.values() if (last := node.last_status)}
        levels = {n: level for n in self._fleet.topology.sets if (level := level_of_set(self._fleet, n))}
        yield _family("router_info", "This router's build.", ["version"], [([self._version], 1)])
        yield _family("router_format_level", "The highest that this router reads.", [], [((), FORMAT_LEVEL)])
        builds = (([name, version_of(status)], 1) for name, status in seen.items())
        yield _family("storage_info", "A storage's build, as last seen.", ["storage", "version"], builds)
        readable = (([name], status.format_level) for name, status in seen.items())
        yield _family("storage_format_level", "The highest that a storage reads.", ["storage"], readable)
        recorded = (([n], level) for n, level in levels.items())
        yield _family("set_format_level", "The one that a set's log has recorded.", ["set"], recorded)

    def _of_sets(self) -> Iterator[Metric]:
        healths = {set_id: self._fleet.health_now(set_id) for set_id in self._fleet.topology.sets}
        reports = {
            (n, node.storage.name): node.sets[n] for n, health in healths.items() for node in health.up
        }
        terms = (([n], health.term) for n, health in healths.items() if health.term)
        yield _family("elections_total", "Elections that a storage set has held.", ["set"], terms)
        furthest = {
            n: max((node.sets[n].applied for node in each.up), default=0) for n, each in healths.items()
        }
        yield _family(
            "replica_lag_entries",
            "Log entries by which a storage trails the furthest of its set, as last polled.",
            ["set", "storage"],
            ((key, furthest[key[0]] - report.applied) for key, report in reports.items()),
        )
        yield _family(
            "replicas_behind",
            "Replicas whose disk has yet to follow the log, or that are being repaired.",
            ["set", "storage"],
            ((key, report.replicas_behind) for key, report in reports.items()),
        )
        yield _family(
            "replicas_damaged",
            "Replicas that are marked damaged, or whose pool is.",
            ["set", "storage"],
            ((key, report.faults.damaged) for key, report in reports.items() if report.faults),
        )

    def _of_storages(self) -> Iterator[Metric]:
        nodes = self._fleet.nodes.values()
        online = (([node.storage.name], node.online) for node in nodes)
        yield _family("storage_up", "Whether a storage answers this router.", ["storage"], online)
        figures = {
            node.storage.name: {
                ("storage_used_bytes", "What its repositories take."): status.bytes_used,
                ("storage_free_bytes", "What is free on its disk."): status.bytes_free,
                ("storage_room_bytes", "What it can take before it is low on disk."): status.room,
                (
                    "storage_saved_bytes",
                    "What it would take in addition if nothing were shared.",
                ): status.bytes_saved,
                ("storage_lfs_bytes", "The part of its used bytes that is LFS objects."): status.lfs_size,
                ("storage_lfs_objects", "The LFS objects that it stores."): status.lfs_objects,
                ("fetches_running", "Fetches that it is answering."): status.load.fetches,
                ("pushes_running", "Pushes that it is taking."): status.load.pushes,
                ("requests_queued", "Fetches and pushes that wait for a slot."): status.load.queued,
                ("pack_cache_hits_total", "Fetches that needed no git process."): status.load.cache_hits,
                ("pack_cache_misses_total", "Fetches that needed one."): status.load.cache_misses,
                ("pack_cache_bytes", "Disk that the pack cache takes."): status.load.cache_bytes,
            }
            for node in nodes
            if (status := node.status)
        }
        for kind in next(iter(figures.values()), {}):
            yield _family(*kind, ["storage"], (([name], each[kind]) for name, each in figures.items()))
