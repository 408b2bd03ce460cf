"""The commands say which schools they use, and what they ignored."""

import json

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.command import oadr_broker
from tests.support.installation import Installation, site
from tests.support.rig import MORNING

HEADER = "site_id,name,ven_id,program,capacity_kw"


@pytest.fixture
def run(tmp_path):
    files = Installation(tmp_path, "ecc")
    files.write({"downstream": {"insecure": True}}, "taipower-schools", [site(1, 縣市="臺北市")])
    (tmp_path / "event.xml").write_bytes(wire.encode(wire.DistributeEvent("r", "UTILITY", (shed_event(MORNING, 90),))))
    return lambda *arguments, **options: oadr_broker(*arguments, "--config", files.config, **options)


def write_six(path, column, cell=""):
    path.write_text("\n".join([f"{HEADER},{column}", *(f"X{n},a,V{n},shed,200,{cell.format(n)}" for n in range(6))]))
    return path


async def test_check_names_ignored_columns_and_makes_no_store(run, tmp_path):
    result = await run("check")
    assert 'sites.csv: ignored the columns "縣市"' in result.err
    assert "--from-store" not in result.err
    assert not (tmp_path / "data").exists()


async def test_commands_say_that_the_store_has_other_schools_and_can_use_them(run, tmp_path):
    imported = await run("sites", "import", write_six(tmp_path / "more.csv", "地址"))
    assert 'more.csv: ignored the columns "地址"' in imported.err
    season = ("simulate", "--events", 1, "--output", tmp_path / "season.svg")
    for command in [("check",), ("plan", tmp_path / "event.xml"), season]:
        assert "(schools: 1), but the store has 7: 6 more; add --from-store" in (await run(*command)).err

    assert "sites: 7" in (await run("check", "--from-store")).out
    planned = await run("plan", tmp_path / "event.xml", "--json", "--from-store")
    assert len(json.loads(planned.out)["events"][0]["dispatches"]) == 7
    assert (await run(*season, "--from-store")).out.splitlines()[1].split()[2] == "7"


async def test_an_empty_fingerprint_column_is_refused_until_it_is_allowed(run, tmp_path):
    roster = write_six(tmp_path / "sites.csv", "fingerprint", "{:020}")
    await run("sites", "export")  # Imports the settings' file, as a start does.
    write_six(roster, "fingerprint")
    for command in [("check",), ("sites", "import", roster)]:
        refusal = (await run(*command, status=1)).err
        assert "lock out 6 schools" in refusal and "--allow-lockout" in refusal
    assert "6 changed" in (await run("sites", "import", roster, "--allow-lockout")).out
    await run("check")
