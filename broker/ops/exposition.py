"""One scrape: this process's counters, its children's, and the gauges of the host and of stored state."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path

from cryptography import x509
from prometheus_client import REGISTRY, Counter, Gauge, Histogram, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.multiprocess import MultiProcessCollector

from broker import metrics
from broker.context import Context
from broker.ops import fleet_status, gauges
from broker.ops.host import Host
from broker.settings import Settings
from broker.store.queue.work import Kind

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_CERTIFICATE_EXPIRY = Gauge(
    metrics.PREFIX + "certificate_expiry_timestamp_seconds",
    gauges.CERTIFICATE_EXPIRY_MEANING,
    ["setting"],
)
_CERTIFICATE_SETTINGS = ("cert", "second_cert", "ca", "peer_cert")
_FACES = ("downstream", "upstream")
_HTTP_ERRORS = ("403", "404", "406", "413", "500", "501", "502", "503", "504")


@contextlib.asynccontextmanager
async def prepared(context: Context) -> AsyncIterator[None]:
    """Sets up what a scrape needs, and keeps the count of schools ready for it."""
    _start_at_zero(context.programs.ids)
    _CERTIFICATE_EXPIRY.clear()
    for setting, path in _certificate_files(context.settings):
        # A role is given only its own keys. A file renewed later is not read: the old certificate is still in use.
        with contextlib.suppress(OSError, ValueError):
            certificates = x509.load_pem_x509_certificates(path.read_bytes())
            _CERTIFICATE_EXPIRY.labels(setting).set(min(each.not_valid_after_utc for each in certificates).timestamp())
    counting = asyncio.create_task(fleet_status.keep_fresh(context))
    try:
        yield
    finally:
        counting.cancel()
        await asyncio.wait([counting])


async def scrape(context: Context, host: Host, children_metrics: Path | None) -> bytes:
    families = [*await gauges.collect(context), *await asyncio.to_thread(host.gauges), *REGISTRY.collect()]
    if children_metrics:
        families += MultiProcessCollector(None, str(children_metrics)).collect()  # type: ignore[no-untyped-call]
    return generate_latest(_Summed(families))


def _start_at_zero(programs: Sequence[str]) -> None:
    """Prometheus's increase() does not see the step from no series to 1."""
    known: dict[Counter | Histogram, Iterable[tuple[str, ...]]] = {
        metrics.ERRORS: [*product(_FACES, _HTTP_ERRORS), ("upstream", "unreachable")],
        metrics.SIGNATURES_REFUSED: product(_FACES),
        metrics.PUSHES: product(("delivered", "failed")),
        metrics.READINGS: product(("stored", "status", "unused", "expired", "bad_quality", "refused")),
        metrics.REPORTS_SENT: product(("metadata", "periodic", "one-shot", "history", "final", "correction")),
        metrics.EVENTS: product(programs, ("optIn", "optOut")),
        metrics.EVENT_WARNINGS: product(programs),
        metrics.DISPATCHES: product(programs, ("made", "modified", "cancelled")),
        metrics.JOBS: product(Kind, ("done", "failed")),
        metrics.JOB_SECONDS: product(Kind),
    }
    for metric, label_sets in known.items():
        for labels in label_sets:
            metric.labels(*labels)


def _certificate_files(settings: Settings) -> Iterator[tuple[str, Path]]:
    for name, section in settings.sections():
        yield from ((f"{name}.{key}", path) for key, path in section if key in _CERTIFICATE_SETTINGS and path)


class _Summed:
    """Families of the same name, as one."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        merged: dict[str, Metric] = {}
        values: dict[tuple[str, str, frozenset[tuple[str, str]]], float] = {}
        for family in self._families:
            merged.setdefault(family.name, Metric(family.name, family.documentation, family.type))
            for sample in family.samples:
                if not sample.name.endswith("_created"):
                    series = family.name, sample.name, frozenset(sample.labels.items())
                    values[series] = values.get(series, 0) + sample.value
        for (family_name, name, labels), value in values.items():
            merged[family_name].add_sample(name, dict(labels), value)
        return merged.values()
