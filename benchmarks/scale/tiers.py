"""Served regional brokers under one more, with the policy and the periods of deploy/regions."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

import yaml
from pydantic import TypeAdapter

from benchmarks.scale import past, served
from benchmarks.scale.crowd import Crowd
from benchmarks.scale.portfolio import STEP, Portfolio, vtn_url
from benchmarks.scale.process import until
from benchmarks.scale.size import Size
from broker.policy.metering.requests import standing_requests
from broker.policy.site import Site
from broker.store.records.outbox_messages import AskForReadings, OutboxMessage

REGIONS = ("north", "centre", "south")
_VALUES = Path(__file__).parents[2] / "deploy" / "regions"


@dataclass(frozen=True, slots=True)
class Region:
    """A broker with schools, of which the last interval has yet to be reported."""

    broker: served.Broker
    crowd: Crowd
    past: past.Past


@dataclass(frozen=True, slots=True)
class Tiers:
    top: served.Broker
    regions: list[Region]
    poll_every_s: float
    report_capacity_every_s: float

    async def quiet(self) -> None:
        for broker in (self.top, *(region.broker for region in self.regions)):
            await broker.quiet()

    async def ask_for_interval(self, start: datetime) -> None:
        """Has the top ask for an interval from before the regions joined, since the next may be 15 minutes away."""
        store = self.top.store
        for site_id, offer in (await store.reports.offers.all()).items():
            standing = standing_requests(offer, int(STEP.total_seconds()), start)
            usage = next(each for each in standing if each.specifier_id == offer.meters[0].specifier_id)
            request = replace(usage, id=f"{usage.id}-earlier", duration=STEP)
            async with store.transaction() as tx:
                store.outbox.post(tx, [site_id], OutboxMessage(AskForReadings((request,)), request.id, tries=1))


@contextlib.asynccontextmanager
async def region(portfolio: Portfolio, days: int) -> AsyncIterator[Region]:
    before = await past.fill(portfolio, days, unread=1, corrections=False)
    async with served.running(portfolio) as broker:
        with contextlib.closing(Crowd(portfolio, broker.port, broker.family)) as crowd:
            yield Region(broker, crowd, before)


@contextlib.asynccontextmanager
async def running(folder: Path, schools: list[Site], size: Size) -> AsyncIterator[Tiers]:
    """The schools are dealt to the regions in turn. No period between the tiers is longer than `size.poll_every_s`."""
    top_values, region_values = (yaml.safe_load((_VALUES / name).read_text()) for name in ("top.yaml", "region.yaml"))
    poll_s = min(_seconds(top_values["settings"]["downstream"]["poll_every"]), size.poll_every_s)
    capacity_s = min(_seconds(region_values["settings"]["upstream"]["report_capacity_every"]), size.poll_every_s)
    parts = {name: Portfolio.of(folder / name, schools[n :: len(REGIONS)]) for n, name in enumerate(REGIONS)}
    roster = [Site(name, name, name, "shed", float(part.capacity_kw.sum())) for name, part in parts.items()]
    above = Portfolio.of(folder / "top", roster)
    (above.folder / "policy.yaml").write_text(top_values["files"]["policy.yaml"])

    async with contextlib.AsyncExitStack() as stack:
        top = await stack.enter_async_context(served.running(above, poll_every=f"PT{poll_s}S"))
        regions = []
        for name, part in parts.items():
            part.upstream = {"url": vtn_url(top.port), "ven_name": name, "report_capacity_every": f"PT{capacity_s}S"}
            regions.append(await stack.enter_async_context(region(part, size.days)))

        async def all_report() -> bool:
            return await top.store.telemetry.capacities.count() == len(regions)

        await until(all_report, "the regions' capacity")
        yield Tiers(top, regions, poll_s, capacity_s)


def _seconds(duration: str) -> int:
    return int(TypeAdapter(timedelta).validate_python(duration).total_seconds())
