"""An import names what it ignored, and locks no schools out unasked."""

import logging

import pytest

from broker.cli.store_access import import_roster
from broker.files.configuration import load_configuration
from broker.store.records.roster import RosterConflict
from tests.ops.console.browsing import confirm, press, shows
from tests.support.admin import Admin
from tests.support.rig import site

HEADER = "site_id,name,ven_id,program,capacity_kw"
SIX = [site(number, xmpp_address=f"s{number}@xmpp.example") for number in range(1, 7)]


def emptied(column, count=6):
    return "\n".join([f"{HEADER},{column}", *(f"S00{n},a,VEN_S00{n},shed,200," for n in range(1, count + 1))]).encode()


async def test_the_api_names_the_columns_that_it_ignored(api):
    preview = await api("POST", "roster/preview", emptied("縣市"))
    assert preview["ignored"] == {"columns": ["縣市"], "unnamed_columns": [], "sheets": [], "rows": []}
    imported = await api("POST", "roster", emptied("縣市"), confirm=preview["confirm"])
    assert imported["ignored"] == preview["ignored"]
    assert (await api.items("audit", "detail"))[0].endswith('ignored the columns "縣市"')


async def test_the_broker_names_them_at_start(make_rig, caplog):
    with caplog.at_level(logging.WARNING):
        await make_rig(sites=[site(1, 縣市="臺北市")])
    assert 'ignored the columns "縣市"' in caplog.text


@pytest.mark.parametrize("column", ["fingerprint", "xmpp_address"])
async def test_an_empty_column_of_credentials_needs_leave_to_lock_out_five_schools(make_rig, column):
    api = Admin(await make_rig(sites=[each | {"fingerprint": f"{n:020}"} for n, each in enumerate(SIX)]))
    field, cause = await api.refusal(409, "POST", "roster/preview", emptied(column, 5))
    assert field == column
    assert "lock out 5 schools" in cause and cause.endswith("allow_lockout allows it")
    assert (await api("POST", "roster/preview", emptied(column, 4)))["changed"] == 4
    digest = (await api("POST", "roster/preview", emptied(column), allow_lockout=True))["confirm"]
    await api.refusal(409, "POST", "roster", emptied(column), confirm=digest)
    assert (await api("POST", "roster", emptied(column), confirm=digest, allow_lockout=True))["changed"] == 6


async def test_emptied_cells_in_a_column_that_is_in_use_still_revoke(make_rig):
    api = Admin(await make_rig(sites=SIX))
    assert (await api("POST", "roster/preview", emptied("xmpp_address") + b"s6@xmpp.example"))["changed"] == 6


async def test_the_roster_file_cannot_lock_schools_out_at_start(make_rig):
    rig = await make_rig(sites=SIX)
    (rig.files.folder / "sites.csv").write_bytes(emptied("xmpp_address"))
    with pytest.raises(RosterConflict, match=r"lock out 6 schools .*sites import --allow-lockout"):
        await import_roster(rig.context, load_configuration(rig.files.config))


async def test_the_console_shows_both_in_chinese(make_rig, open_console):
    page = await open_console(await make_rig(sites=SIX), "schools", locale="zh-TW")
    await press(page, "匯入名冊")
    file = {"name": "a.csv", "mimeType": "text/csv", "buffer": emptied("xmpp_address,縣市")}
    await page.locator("dialog [name=file]").set_input_files(file)
    await press(page, "預覽")
    await shows(page, "6 所學校將無法連線", within="dialog")
    await page.locator("dialog [name=allow_lockout]").check()
    await press(page, "預覽")
    await shows(page, "未讀取的欄位：縣市", within="dialog")
    await confirm(page, "匯入")
