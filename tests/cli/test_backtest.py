"""The `backtest` command."""

import json
from datetime import UTC, datetime

import pytest

from broker.policy.metering.event_load import Grid
from broker.policy.timeline import DAY, HOUR
from tests.support.command import oadr_broker
from tests.support.rig import QUARTER, site
from tests.support.school_load import school_days

SITES = [site(number, 300) for number in range(1, 9)]


async def test_it_scores_each_method_names_the_worst_school_and_plots(make_rig, tmp_path):
    rig = await make_rig(sites=SITES)
    assert "import some" in (await oadr_broker("backtest", "--config", rig.files.config, status=1)).err

    now = datetime.now(UTC)  # The command reads the real clock.
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0) - 8 * HOUR
    load_kw = school_days(len(SITES), 16)
    load_kw[2, ::2, 56:60] *= 1.4
    grid, ids = Grid(midnight - 16 * DAY, QUARTER, 16 * 96), [row["site_id"] for row in SITES]
    await rig.store.telemetry.import_load(ids, grid, load_kw.reshape(len(ids), -1), rig.context.settings.retention, now)

    options = "backtest", "--config", rig.files.config, "--days", 6
    result = await oadr_broker(*options, "--json")
    assert 'programme "cycle" has readings on too few' in result.err
    (shed,) = json.loads(result.out)["programs"]
    assert (shed["schools"], len(shed["starts"])) == (8, 18)
    learned, plain, adjusted = shed["methods"]
    assert [each["in_use"] for each in shed["methods"]] == [False, True, False]
    assert 3 * max(learned["portfolio"]["error_kw"], adjusted["portfolio"]["error_kw"]) < plain["portfolio"]["error_kw"]
    assert plain["portfolio"]["error_of_shed"] == pytest.approx(plain["portfolio"]["error_kw"] / 1440, abs=1e-3)
    assert learned["worst_schools"][0]["site_id"] == "S003"

    table = (await oadr_broker(*options, "--program", "shed", "--output", tmp_path / "plot.svg")).out
    assert f"{plain['portfolio']['error_of_shed']:.1%}" in table.partition("day_matching (in use)")[2].splitlines()[0]
    assert "(schools: 8; events: 18)" in table
    assert "day_matching_adjusted" in (tmp_path / "plot.svg").read_text()
