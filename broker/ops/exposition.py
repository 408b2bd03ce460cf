"""One scrape: this process's counters, its children's, and the gauges of stored state."""

from collections.abc import Iterable
from pathlib import Path

from prometheus_client import REGISTRY, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.multiprocess import MultiProcessCollector

from broker.context import Context

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"


async def scrape(context: Context, children_metrics: Path | None) -> bytes:
    families = list(REGISTRY.collect())
    if children_metrics:
        families += MultiProcessCollector(None, str(children_metrics)).collect()  # type: ignore[no-untyped-call]
    return generate_latest(_Summed(families))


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
