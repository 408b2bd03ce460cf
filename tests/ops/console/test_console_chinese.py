"""The errors that an operator commonly meets, provoked in a real broker and read in Chinese."""

import re

from playwright.async_api import expect

from broker.oadr2 import wire
from broker.simulator.events import plain_event
from tests.support.admin import Admin
from tests.support.rig import PROGRAMS, TOKEN, free_address
from tests.support.upstream import answered, declining

ENGLISH = re.compile(r"\b[a-z]+ [a-z]+\b")
HEADER = "site_id,name,ven_id,program,capacity_kw"
SCHOOL = {"site_id": "S9", "name": "新學校", "ven_id": "V9", "program": "shed", "capacity_kw": 100}
DRILL = {"program": "shed", "intervals": [{"duration": "PT1H", "value": 100}]}

BAD_SCHOOLS = [
    {"site_id": "S001"},
    {"site_id": "1.2E+11"},
    {"name": ""},
    {"name": "長" * 300},
    {"name": "#N/A"},
    {"name": "大\ufffd國小"},
    {"name": "大\n小"},
    {"ven_id": "VEN_S001"},
    {"program": "shad"},
    {"program": "x"},
    {"capacity_kw": "2OO"},
    {"capacity_kw": -1},
    {"fingerprint": "0A:1B"},
    {"xmpp_address": "nobody"},
    {"push_url": "school.example"},
    {"push_url": "https://me:secret@school.example"},
    {"excluded_dates": "6月"},
    {"profile": "3"},
    {"signatures": "x"},
]
BAD_FILES = [
    b"",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    b"PK\x03\x04",
    b"\xff\xff\x80\x80",
    b"site_id,name,program,capacity_kw\n",
    f"{HEADER},fingerprnt\n".encode(),
    f"{HEADER},name\n".encode(),
    f"{HEADER}\n".encode(),
    f"{HEADER}\nA,a,V,shed,1,200\n".encode(),
    f"{HEADER}\nA,a,V,shed,1\nA,b,W,shed,1\n".encode(),
    f'{HEADER}\nA,"a,V,shed,1\n'.encode(),
    f"{HEADER}\nA,a,V,shed,1.200\n".replace(",", ";").encode(),
]
BAD_EVENTS = [
    {"start": "2020-01-01T10:00"},
    {"start": "2030-01-01T10:00"},
    {"start": "soon"},
    {"site_ids": ["S9"]},
    {"intervals": []},
    {"intervals": [{"duration": "PT0S", "value": 1}]},
    *({"intervals": [{"duration": "PT1H", "value": value}]} for value in (None, -1, 1e12)),
    {"signal": {"name": "SIMPLE", "type": "level"}, "intervals": [{"duration": "PT1H", "value": 1}]},
]
MISTAKES = [
    *(("POST", "sites", SCHOOL | fields) for fields in BAD_SCHOOLS),
    *(("POST", "roster/preview?retire_missing=true", file) for file in BAD_FILES),
    *(("POST", "events", DRILL | fields) for fields in BAD_EVENTS),
    ("PATCH", "sites/S001", {"program": "cycle"}),
    ("PATCH", "sites/S001", {"site_id": "S9"}),
    ("POST", "sites/S001/re-register", None),
    ("POST", "opt-outs?site_id=S001", {}),
    ("POST", "opt-outs?site_id=S001", {"first_day": "2027-02-30"}),
    ("POST", "opt-outs?site_id=S001", {"first_day": "2027-06-21", "from_time": "25:00"}),
    ("POST", "opt-outs?site_id=S001", {"first_day": "2027-06-21", "last_day": "2027-06-20"}),
    ("DELETE", "opt-outs/gone?site_id=S001", None),
    ("POST", "jobs/gone/retry", None),
    ("GET", "settlements?program=shed&period=june", None),
    ("GET", "settlements?program=gone", None),
]


async def in_chinese(rig, method, path, body):
    content = {"data": body} if isinstance(body, bytes) else {"json": body}
    headers = {"Authorization": f"Bearer {TOKEN}", "Accept-Language": "zh-TW"}
    async with rig.http.request(method, f"http://{rig.ops_address}/api/v1/{path}", headers=headers, **content) as reply:
        return await reply.json()


async def test_common_mistakes_are_explained_in_chinese_beside_the_released_english(make_rig):
    rules = {"plan_lock": "05-01..10-31", "hours": "08:00-16:00", "school_days": {"holidays": "TW"}}
    rig = await make_rig(policy=[PROGRAMS[0] | rules, *PROGRAMS[1:]])
    translations = {}
    for method, path, body in MISTAKES:
        errors = (await in_chinese(rig, method, path, body))["errors"]
        translations |= {error["cause"]: error["cause_text"] for error in errors}
    for start in ("2027-06-19T17:00", "2027-07-05T10:00", "2027-09-28T10:00"):
        preview = await in_chinese(rig, "POST", "events/preview", DRILL | {"start": start, "drill": False})
        translations[preview["reason"]] = preview["reason_text"]
    assert [each for each in translations.values() if not each["code"] or ENGLISH.search(each["text"])] == []
    assert translations['capacity_kw is "2OO"; expected a number']["text"].endswith('為 "2OO"，應為數字')


async def test_trouble_with_the_utility_is_shown_in_chinese(rig, open_console):
    event = rig.utility.issue(plain_event(rig.at("10:00")))
    await answered(rig, event)
    (key,) = await Admin(rig).items("events", "event_key")
    page = await open_console(rig, f"events/{key}", locale="zh-TW")
    await expect(page.locator("main")).to_contain_text("沒有方案符合市場情境")

    rig.utility.overrides[wire.Poll] = declining(451, "合約暫停")
    await page.get_by_role("link", name="系統").click()
    await expect(page.locator("main")).to_contain_text("電力公司對 oadrPoll 回覆 451 合約暫停")

    await rig.restart({"upstream": {"url": f"http://{free_address()}/OpenADR2/Simple/2.0b"}})
    await page.get_by_role("link", name="總覽").click()
    await expect(page.locator("main")).to_contain_text("傳送失敗：無法連線至 http://127.0.0.1")
