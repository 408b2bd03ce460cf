"""Meter history through the API and the console, into a running broker."""

import csv

import pytest

from broker.files.meter_history.options import ReadOptions
from broker.files.meter_history.source import MeterFile
from broker.policy.metering.event_load import Grid
from broker.services.meter_history import importing
from broker.services.meter_history.importing import ImportRequest, import_files
from broker.store.access.audit import Entry
from tests.ops.console.browsing import press, shows
from tests.support.admin import PAID, Admin, played_shed
from tests.support.rig import QUARTER, eventually


def history(start, **kwh):
    rows = (
        f"{site_id},{(start + n * QUARTER).isoformat()},{value}\n"
        for site_id, values in kwh.items()
        for n, value in enumerate(values)
    )
    return ("site_id,start,kwh\n" + "".join(rows)).encode()


@pytest.fixture
def imports(tmp_path):
    async def imports(rig, content, progress=lambda _: None, **flags):
        (path := tmp_path / "history.csv").write_bytes(content)
        entry = Entry(rig.clock.now(), "command", "", "readings.import", "")
        request = ImportRequest([MeterFile(path, path.name)], ReadOptions(), entry, **flags)
        return (await import_files(rig.context, request, progress)).counts

    return imports


async def load_kwh(rig, start, slots, site_id="S001"):
    (load_kw,) = await rig.store.telemetry.load_kw([site_id], Grid(start, QUARTER, slots))
    return [None if kw != kw else kw / 4 for kw in load_kw.tolist()]


async def test_the_api_previews_imports_audits_and_exports(rig, api):
    start = rig.at("09:00", -1)
    file = history(start, S001=[10, 11, "", 13], S002=[20, 21, 22, 23])
    preview = await api("POST", "readings/preview", file)
    assert (preview["counts"]["new"], preview["counts"]["missing"], preview["files"][0]["steps_s"]) == (7, 1, [900])
    assert await load_kwh(rig, start, 4) == [None] * 4

    assert (await api("POST", "readings", file, name="may.csv"))["counts"] == preview["counts"]
    (entry,) = [each for each in (await api.get("audit"))["items"] if each["action"] == "readings.import"]
    assert (entry["via"], entry["subject"]) == ("api", "may.csv")

    async def summed():
        return (await rig.store.telemetry.portfolio(None, Grid(start, QUARTER, 4))).kwh.tolist() == [30, 32, 22, 36]

    await eventually(summed)
    exported = await api.get("readings", **{"from": start.date(), "to": start.date(), "site": "S001"})
    assert [line.split(",")[2] for line in exported.decode().split()] == ["kwh", "10.0", "11.0", "13.0"]
    assert (await api.refusal(422, "POST", "readings", file.replace(b"kwh", b"value")))[0] == "unit"


async def test_an_interrupted_import_is_completed_by_a_repeat_and_a_third_changes_nothing(rig, imports, monkeypatch):
    monkeypatch.setattr(importing, "_SCHOOLS_AT_ONCE", 1)
    file = history(rig.at("09:00", -1), S001=[1, 2], S002=[3, 4], S003=[5, 6])

    def interrupt(step):
        if step.stage == "storing":
            raise ConnectionError

    with pytest.raises(ConnectionError):
        await imports(rig, file, interrupt)
    counts = await imports(rig, file)
    assert (counts.unchanged, counts.new) == (2, 4)
    audited = await rig.store.audit.count()
    assert (await imports(rig, file)).unchanged == 6
    assert await rig.store.audit.count() == audited


async def test_an_import_fills_a_gap_that_later_live_readings_leave_filled(rig, imports):
    school, start = await rig.school(), rig.at("09:00", -1)
    await school.report(start, QUARTER, 10, 11)
    counts = await imports(rig, history(start + QUARTER, S001=[12, 13, 14]))
    assert (counts.replaced, counts.new) == (1, 2)
    await school.report(start + 4 * QUARTER, QUARTER, 15)
    assert await load_kwh(rig, start, 5) == [10, 12, 13, 14, 15]


async def test_the_utilitys_own_readings_settle_an_event_and_nothing_replaces_them(make_rig, imports):
    rig = await make_rig(policy=PAID)
    await played_shed(rig)
    (record,) = await rig.store.events.starting()
    start = rig.at("10:00")
    assert (await imports(rig, history(start, S002=[450] * 4), authoritative=True)).replaced == 4
    await (await rig.school("S002")).report(start, QUARTER, *[400] * 4)
    assert (await imports(rig, history(start, S002=[410] * 4))).kept == 4
    assert await load_kwh(rig, start, 4, "S002") == [450] * 4

    async def settled_anew():
        rig.advance_to(rig.clock.now() + QUARTER / 60)
        written = await Admin(rig).get("settlements/download", event_key=record.key, site_id="S002")
        return float(next(csv.DictReader(written.decode("utf-8-sig").splitlines()))["delivered_kwh"]) == 200

    await eventually(settled_anew)


async def test_the_console_asks_for_what_is_in_doubt_and_shows_what_it_understood(rig, open_console):
    start = rig.at("09:00", -1)
    page = await open_console(rig, "schools")
    await press(page, "Import readings")
    content = history(start, S001=[40, 44]).replace(b"kwh", b"value")
    await page.locator("dialog [name=file]").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": content}
    )
    await press(page, "Preview")
    await shows(page, "does not say what unit", within="dialog")
    await page.locator("dialog [name=unit]").select_option("kW")
    await press(page, "Preview")
    await shows(page, "kW every 15 minutes", within="dialog")
    await page.locator("dialog").get_by_role("button", name="Import", exact=True).click()
    await shows(page, "Imported: 2 intervals new, 0 replaced.", within="#toast")
    assert await load_kwh(rig, start, 2) == [10, 11]
