import json
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from broker.cli.commands.init import write_starter
from tests.support.command import oadr_broker


async def test_history_is_previewed_imported_and_exported_with_no_broker_running(tmp_path):
    config = write_starter(tmp_path / "broker", key_type="ecc")
    file, exported = tmp_path / "meter.csv", tmp_path / "out.csv.gz"
    day = datetime.now(ZoneInfo("Asia/Taipei")).date() - timedelta(days=2)
    file.write_text(f"end,value\n{day} 23:00,8\n{day} 23:30,\n{day} 24:00,6\n2020-01-01 01:00,1\n")

    def readings(*arguments, **options):
        return oadr_broker("readings", *arguments, "--config", config, **options)

    assert "--unit" in (await readings("import", file, "--site", "S001", status=1)).err
    command = ("import", file, "--site", "S001", "--unit", "kw")
    preview = await readings(*command, "--dry-run")
    assert "kW every 30 minutes; times end their interval; in Asia/Taipei" in preview.out
    assert "1 reading is older than the retention of 120 days" in preview.err
    assert "4 new, 0 replaced" in (await readings(*command)).out

    rows = [
        f"S001,{day}T{at}:00+08:00,{kwh},measured"
        for at, kwh in (("22:30", 2.0), ("22:45", 2.0), ("23:30", 1.5), ("23:45", 1.5))
    ]
    assert (await readings("export", "--from", day, "--to", day)).out.split() == ["site_id,start,kwh,quality", *rows]
    await readings("export", exported, "--from", "2020-01-01", "--to", day, "--site", "S001")
    counts = json.loads((await readings("import", exported, "--json")).out)["counts"]
    assert (counts["readings"], counts["unchanged"]) == (4, 4)
