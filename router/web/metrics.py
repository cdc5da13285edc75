"""Prometheus metrics. What the nodes say in answer to polling is among them, so only routers are scraped."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import get_args

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4
from prometheus_client.registry import Collector

from millpond.router.api.guard import Guard
from millpond.router.api.models import JobState
from millpond.router.catalog import storages
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.events.table import count_failing
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs import table

_DATABASE_TIMEOUT = 2.0

_Samples = Iterable[tuple[Sequence[object], float]]


def _family(name: str, meaning: str, labels: Sequence[str], samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"millpond_{name}", meaning, labels=labels)
    for values, value in samples:
        family.add_metric(list(map(str, values)), value)
    return family


class Metrics(Collector):
    def __init__(
        self, registry: CollectorRegistry, database: Database, fleet: Fleet, guard: Guard | None
    ) -> None:
        """Without a guard, anyone may read them."""
        self._registry, self._database, self._fleet, self._guard = registry, database, fleet, guard
        self._database_is_up = False
        self._repositories: Mapping[int, int] = {}
        self._jobs: Mapping[str, int] = {}
        self._failing_webhooks = 0
        registry.register(self)
        ProcessCollector(registry=registry)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self._serve, name="metrics")]

    def collect(self) -> Iterator[Metric]:
        yield _family(
            "database_up", "Whether this router reaches PostgreSQL.", [], [((), self._database_is_up)]
        )
        jobs = (([state], self._jobs.get(state, 0)) for state in get_args(JobState))
        yield _family("jobs", "Jobs of the last 30 days.", ["state"], jobs)
        yield _family("webhooks_failing", "Those whose last try failed.", [], [((), self._failing_webhooks)])
        yield from self._of_sets()
        yield from self._of_storages()

    async def _serve(self, request: web.Request) -> web.Response:
        if self._guard:
            (await self._guard.authenticate(request)).require_everywhere("read")
        try:
            async with self._database.connection(_DATABASE_TIMEOUT) as connection:
                self._repositories = await storages.repository_counts(connection)
                self._jobs = await table.counts(connection)
                self._failing_webhooks = await count_failing(connection)
            self._database_is_up = True
        except CatalogUnavailable:
            self._database_is_up = False
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    def _of_sets(self) -> Iterator[Metric]:
        layout, counts = self._fleet.layout, self._repositories
        healths = {set_id: self._fleet.health_now(set_id) for set_id in layout.sets}
        reports = {
            (n, node.storage.name): node.sets[n] for n, health in healths.items() for node in health.up
        }
        weak = [
            n for n, each in healths.items() if len(each.up) < max(len(each.members), layout.wanted.get(n, 0))
        ]
        down = [n for n, each in healths.items() if each.state == "unavailable"]
        for name, meaning, set_ids in (
            ("repositories", "Repositories, without pools.", list(counts)),
            ("repositories_under_replicated", "Those with fewer storages up than they should have.", weak),
            ("repositories_unavailable", "Those whose storages have no majority or no leader.", down),
        ):
            yield _family(name, meaning, [], [((), sum(counts.get(n, 0) for n in set_ids))])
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
