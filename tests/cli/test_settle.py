"""The `settle` command, and the export behind it."""

import asyncio
import csv
import io
import json
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import openpyxl
import pytest

from broker.cli.serving.roles import ProcessRole
from broker.clock import SteppedClock
from broker.errors import BrokerError
from broker.ops.settlement import export
from tests.support.rig import eventually, site
from tests.support.settled import BASELINE_KW, PAID, accepted, flat_week, write_load

# The command reads the real clock, so the day is played in the recent past.
START = datetime.now(UTC).replace(hour=2, minute=0, second=0, microsecond=0) - timedelta(days=2)
HOUR = timedelta(hours=1)
SITES = [site(1, 100), site(2, 100, name="=1+1"), site(3, 100)]


@pytest.fixture
async def day(make_rig):
    rig = await make_rig(policy=PAID, sites=SITES, clock=SteppedClock(START - HOUR, running=True))
    await flat_week(rig, START - HOUR)
    rig.joined = await rig.schools()
    return rig


async def play(rig, start, shed_kw, **fields):
    """An event for 100 kW, in which the schools named report a load lower by so much."""
    event = await accepted(rig, rig.joined, start, kw=100, **fields)
    rig.advance_to(start + HOUR * 1.1)
    await write_load(rig, start, 4, {site_id: BASELINE_KW - kw for site_id, kw in shed_kw.items()})

    async def settled():
        settlement = await rig.store.settlements.table.get(await rig.store.events.keys_by_id.get(event.event_id))
        return settlement and settlement.over and settlement.totals.unknown == len(SITES) - len(shed_kw)

    await eventually(settled)
    return event


def lines_of(data):
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))


async def command(rig, *arguments):
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "broker", "settle", "--config", rig.files.config, *arguments),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    output, errors = await process.communicate()
    return process.returncode, output, errors.decode()


async def test_the_schools_lines_add_up_to_the_portfolios_after_rounding(day):
    thirds = dict.fromkeys(("S001", "S002", "S003"), 100 / 3)
    await play(day, START, thirds)
    await play(day, START + 2 * HOUR, thirds)
    for by, events in (("event", 1), ("school", 2), ("period", 2)):
        *schools, portfolio = lines_of(await export(day.context, by=by))[-4:]
        assert [line["level"] for line in (*schools, portfolio)] == ["school"] * 3 + ["portfolio"]
        assert float(portfolio["delivered_kw"]) == float(portfolio["asked_kw"]) == 100
        assert float(portfolio["delivered_kwh"]) == 100 * events
        for name in ("hours", "asked_kw", "delivered_kw", "asked_kwh", "delivered_kwh", "payment"):
            assert sum(Decimal(line[name]) for line in schools) == Decimal(portfolio[name]) > 0


async def test_a_school_without_readings_is_unknown_and_not_zero(day):
    await play(day, START, {"S001": 30, "S002": 0})
    (settlement,) = json.loads(await export(day.context, format="json"))["settlements"]
    figures = [(line["delivered_kwh"], line["payment"]) for line in settlement["schools"]]
    assert figures == [(30, 300), (0, 0), ("unknown", "unknown")]
    assert (settlement["portfolio"]["payment"], settlement["portfolio"]["unknown"]) == (300, 1)
    assert settlement["portfolio"]["coverage"] == 0.6667


async def test_a_test_event_has_lines_of_its_own_and_no_pay(day):
    await play(day, START, {"S001": 30, "S002": 30}, test_event="true")
    await play(day, START + 2 * HOUR, {"S001": 10})
    portfolios = [line for line in lines_of(await export(day.context, by="period")) if line["level"] == "portfolio"]
    figures = [(line["test"], line["delivered_kwh"], line["payment"]) for line in portfolios]
    assert figures == [("yes", "60.0", "0.0"), ("no", "10.0", "100.0")]


async def test_one_schools_file_shows_no_other_and_holds_no_formula(day):
    await play(day, START, {"S001": 30, "S002": -5})
    (line,) = lines_of(await export(day.context, site_id="S002"))
    assert (line["name"], line["delivered_kwh"], line["payment"]) == ("'=1+1", "-5.0", "0.0")
    sheet = openpyxl.load_workbook(io.BytesIO(await export(day.context, site_id="S002", format="xlsx"))).active
    assert [cell.data_type for cell in sheet[2] if cell.value == "=1+1"] == ["s"]


async def test_a_misspelt_choice_is_refused_but_an_empty_period_is_not(day):
    for choice in ({"site_id": "S9"}, {"program": "shedd"}, {"period": "summer"}, {"event_key": "x"}):
        with pytest.raises(BrokerError, match=f'there is no .* "{next(iter(choice.values()))}"'):
            await export(day.context, **choice)
    assert lines_of(await export(day.context, period="2020")) == []


async def test_the_command_settles_what_no_worker_has(day, tmp_path):
    event = await play(day, START, {"S001": 30})
    day._roles = [ProcessRole.DOWNSTREAM]
    await day.restart()
    await write_load(day, START, 4, {"S002": BASELINE_KW - 20})
    await day.stop()

    status, _, errors = await command(day, "--event", event.event_id, "--output", tmp_path / "out.json")

    assert status == 0, errors
    (settlement,) = json.loads((tmp_path / "out.json").read_bytes())["settlements"]
    assert [line["delivered_kwh"] for line in settlement["schools"]] == [30, 20, "unknown"]
    assert "Settling: 1 of 1 events" in errors
    assert f"shed, period {START.year}: activations: 1 of 2 required" in errors


async def test_a_drill_out_of_season_is_not_held_against_the_required_activations(make_rig):
    policy = [PAID[0] | {"months": [(START.month + 5) % 12 + 1]}]
    rig = await make_rig(policy=policy, sites=SITES, clock=SteppedClock(START - HOUR, running=True))
    await accepted(rig, await rig.schools(), START, kw=100, test_event="true")
    status, output, errors = await command(rig)
    assert (status, lines_of(output)[-1]["test"]) == (0, "yes")
    assert "activations" not in errors


async def test_the_command_runs_beside_the_broker_and_names_an_unknown_event(day):
    await play(day, START, {"S001": 30})
    status, output, _ = await command(day, "--by", "school")
    assert (status, lines_of(output)[-1]["payment"]) == (0, "300.0")
    status, output, errors = await command(day, "--event", "E404")
    assert (status, output) == (1, b"")
    assert errors.startswith('error: there is no event "E404"')
