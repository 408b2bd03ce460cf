"""The release is stopped in the middle of an event, and the present code carries on from what it stored."""

import asyncio
import csv
import io
import re
import shutil
from contextlib import asynccontextmanager

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.release.differences import lost_values
from tests.release.installed import PRESENT
from tests.release.upgrading import UpgradingRig
from tests.support.admin import PAID, Admin
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.tiers import region_under


@asynccontextmanager
async def running(rig):
    try:
        await rig.open()
        yield rig
    finally:
        await rig.close()


@pytest.fixture
async def rig(release, tmp_path):
    async with running(UpgradingRig(tmp_path / "rig", release, policy=PAID, settings={"telemetry": None})) as rig:
        yield rig


@pytest.mark.parametrize("opened", ["data folder", "backup"])
async def test_the_present_code_carries_on_from_the_release(rig, release, tmp_path, opened):
    admin, config, backup = Admin(rig), ("--config", rig.files.config), tmp_path / "state.jsonl.gz"
    first, second, third = schools = await rig.schools()
    await rig.request_report()
    settled_key = await settle_an_event(rig, schools)

    event = rig.utility.issue(shed_event(rig.at("14:00"), kw=1000))
    for school in schools:
        await rig.dispatch(school, lambda dispatch: dispatch.start == event.start)
    await rig.move_to("14:01")
    event = rig.utility.modify(event, signals=shed_event(event.start, kw=500).signals)
    running = await rig.dispatch(third, lambda dispatch: dispatch.modification_number == 1)
    await eventually(lambda: rig.utility.answer_to(event))
    # The other two have yet to poll, so the modification and this request wait in their outboxes.
    await admin("POST", "sites/S001/re-register")
    registrations = [school.registration_id for school in schools]
    records, metrics = await stored_records(admin, settled_key), await metric_labels(rig)
    assert documented_metrics(release) <= metrics.keys()

    if opened == "backup":
        await asyncio.to_thread(release.oadr_broker, "backup", *config, backup)
        await rig.stop()
        shutil.rmtree(rig.files.folder / "data")
        await asyncio.to_thread(PRESENT.oadr_broker, "restore", *config, backup)
    await rig.upgrade()

    assert list(lost_values(records, await stored_records(admin, settled_key))) == []
    (listed,) = await third.request_events()
    assert (listed.event_id, listed.modification_number, listed.start) == (running.event_id, 1, running.start)
    assert listed.signals[0].intervals == running.signals[0].intervals
    for school in (first, second):
        was = school.event
        now = await rig.dispatch(school, lambda dispatch: dispatch.modification_number == 1)
        assert (now.event_id, now.start) == (was.event_id, was.start)
        assert values_of(now) == pytest.approx([values_of(was)[0], values_of(was)[0] / 2], abs=0.001)
    assert first.received_of(wire.RequestReregistration)
    assert [school.registration_id for school in schools] == registrations

    await rig.move_to("14:16")
    for school in schools:
        await school.report(rig.at("14:00"), QUARTER, 400)
    await eventually(lambda: rig.utility.values().get(rig.at("14:00")) == 1200)
    assert len(rig.utility.registrations) == 1

    async def keeps_the_metrics():
        assert list(lost_values(metrics, await metric_labels(rig))) == []
        return True

    await eventually(keeps_the_metrics)
    rig.utility.cancel(event)
    cancelled = await rig.dispatch(third, lambda dispatch: dispatch.status is wire.EventStatus.CANCELLED)
    assert cancelled.event_id == running.event_id
    assert cancelled.modification_number > running.modification_number
    assert list(lost_values(records["settlement"], (await stored_records(admin, settled_key))["settlement"])) == []


async def test_a_region_that_the_release_counted_twice_counts_once_with_no_new_offer(release, make_rig, tmp_path):
    options = {"tls": True, "sites": [site(1, 1000)], "settings": {"telemetry": None}}
    async with running(UpgradingRig(tmp_path / "top", release, **options)) as top:
        region = await region_under(top, make_rig, "S001", sites=[site(1)])
        school, asked = await region.school(), await region.store.reports.requests.names()
        await top.request_report()
        await top.move_to("09:20")
        await school.report(top.at("09:00"), QUARTER, 58)
        await eventually(lambda: top.utility.values().get(top.at("09:00")), 15)
        assert top.utility.values() == {top.at("09:00"): 116}

        await top.upgrade()
        await top.move_to("09:35")
        await school.report(top.at("09:15"), QUARTER, 58)
        await eventually(lambda: top.utility.values().get(top.at("09:15")) == 58)
        assert await region.store.reports.requests.names() == asked


async def settle_an_event(rig, schools):
    """An hour's shed of 900 kW from 10:00, which S001 declines, and of which the others deliver 400 kWh."""
    for school in schools:
        await school.report(rig.at("09:00", -1), QUARTER, *[500] * 8)
    rig.utility.issue(shed_event(rig.at("10:00"), kw=900))
    await schools[0].answer(await rig.dispatch(schools[0]), wire.OptType.OPT_OUT)
    for school, share_kw in zip(schools[1:], (300, 600), strict=True):
        await rig.dispatch(school, lambda dispatch, kw=share_kw: values_of(dispatch) == [kw])
    await rig.move_to("11:01")
    for school, used_kwh in zip(schools, (500, 425, 475), strict=True):
        await school.report(rig.at("09:00"), QUARTER, *[500] * 4, *[used_kwh] * 4)
    await rig.move_to("11:05")

    async def is_paid():
        statement = await Admin(rig).get("settlements", program="shed")
        return statement["final"] and statement["portfolio"] and statement["portfolio"]["payment"] == 4000

    await eventually(is_paid)
    (key,) = await Admin(rig).items("events", "event_key")
    return key


async def stored_records(admin, settled_key):
    """What the API shows that an upgrade must leave as it is."""
    listed = ("event_key", "event_id", "modification_number", "state", "start", "end", "intervals")
    return {
        "settlement": {
            "json": await admin.get("settlements/download", event_key=settled_key, format="json"),
            "csv": rows_of(await admin.get("settlements/download", event_key=settled_key)),
        },
        "roster": rows_of(await admin.get("roster")),
        "events": [{name: each[name] for name in listed} for each in (await admin.get("events"))["items"]],
        "schools of the event": (await admin.get(f"events/{settled_key}/sites"))["items"],
        "audit": {entry["action"]: entry for entry in (await admin.get("audit"))["items"]},
    }


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


async def metric_labels(rig):
    """Each metric's type and the names of its labels. Whether a figure is known at this instant is left aside."""
    async with rig.http.get(f"http://{rig.ops_address}/metrics", auto_decompress=True) as response:
        families = text_string_to_metric_families(await response.text())
    return {
        family.name.removeprefix("oadr_broker_"): {"type": family.type}
        | {f"label {label}": True for sample in family.samples for label in sample.labels}
        for family in families
        if family.name.startswith("oadr_broker_") and not family.name.endswith("_created")
    }


def documented_metrics(release):
    _, tables = (release.source / "docs/monitoring.md").read_text("utf-8").split("## Metrics")
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", tables, re.M))
    return {name.removesuffix("_total") for name in re.findall(r"`([a-z_]+)`", first_cells)}
