"""Logging in to the schools' page, with a real mail server."""

import asyncio
from datetime import timedelta

import pytest

from tests.ops.school.school_page import Visitor, link_to
from tests.support.admin import Admin
from tests.support.mail import PUBLIC_URL
from tests.support.rig import site

ONE, BOTH = "one@school.example", "both@county.example"
SITES = [site(1, email=f"{ONE}, {BOTH}", language="en"), site(2, email=BOTH), site(3, email="three@school.example")]
LOG_IN = "Send me a link"


@pytest.fixture
async def rig(make_rig, mailbox):
    return await make_rig(settings=mailbox.settings | {"upstream": None}, sites=SITES)


async def test_a_link_survives_a_scanner_and_works_once_for_a_short_time(rig, mailbox):
    person, scanner = Visitor(rig), Visitor(rig)
    assert LOG_IN in await person.open("../school")
    await person.press(LOG_IN, email=" ＯＮＥ@School.Example ")
    link = await link_to(mailbox, ONE)
    assert link.startswith(f"{PUBLIC_URL}/school/log-in?")
    token = link.partition("token=")[2]

    for _ in range(2):
        assert "第1國小" not in await scanner.open(link)
    assert not scanner.cookie
    await person.open(link)
    assert "第1國小" in await person.press("Open my school's page")
    assert "HttpOnly" in person.set_cookie
    assert "used or has expired" in await scanner.press("Open my school's page", status=410)
    assert "第1國小" in await person.open(link), "the mail serves as a bookmark"

    secret = token.partition(".")[2]
    assert secret not in str(await Admin(rig).get("notices"))
    (sessions,) = await rig.store.db.call("KEYS", "oadr:log-ins:*")
    assert person.cookie.partition(".")[2] not in str(await rig.store.db.call("ZRANGE", sessions, 0, -1))
    scanner.cookie = f"{person.cookie.partition('=')[0]}={token}"
    assert LOG_IN in await scanner.open(), "a link is no session"

    late = await scanner.ask_for_link(mailbox, ONE)
    (links,) = await rig.store.db.call("KEYS", "oadr:log-ins:links:*")
    assert 0 < await rig.store.db.call("TTL", links) <= 15 * 60
    (member,) = await rig.store.db.call("ZRANGE", links, 0, -1)
    await rig.store.db.call("ZINCRBY", links, -15 * 60 * 1000, member)
    await scanner.open("log-in", {"token": late.partition("token=")[2]}, status=410)

    stolen = person.cookie
    assert LOG_IN in await person.press("Log out")
    person.cookie = stolen
    assert LOG_IN in await person.open()


async def test_a_link_pressed_twice_at_once_opens_one_session(rig, mailbox):
    token = (await Visitor(rig).ask_for_link(mailbox, ONE)).partition("token=")[2]
    visitors = [Visitor(rig) for _ in range(4)]
    await asyncio.gather(*(each.open("log-in", {"token": token}) for each in visitors), return_exceptions=True)
    assert sum(bool(each.cookie) for each in visitors) == 1


async def test_requests_for_links_tell_nothing_and_are_limited(rig, mailbox):
    visitor, answers = Visitor(rig), {}
    for address in ("nobody@school.example", ONE):
        await visitor.open("link", {"email": address})
        answers[address] = visitor.body
        for _ in range(2):
            await visitor.open("link", {"email": address.upper()})
        assert "try again in 5 minutes" in await visitor.open("link", {"email": address}, status=429)
    assert answers[ONE] == answers["nobody@school.example"]
    for _ in range(3):
        await link_to(mailbox, ONE)
    assert len(mailbox.mails) == 3
    rig.clock.advance(timedelta(minutes=5))
    await visitor.ask_for_link(mailbox, ONE)

    with pytest.raises(AssertionError, match="429"):
        for number in range(100):
            await visitor.open("link", {"email": f"{number}@school.example"})

    for bad in ("", "one", f"{ONE}\r\nBcc: x@school.example", '"><b>', "\0"):
        assert "not an email address" in await visitor.open("link", {"email": bad}, status=422)
        assert not visitor.page.xpath("//b")
    await visitor.open("link", b"\xff=\xfe&&email=%ff", status=422)
    await visitor.open("link", b"x" * 300_000, status=413)
    await visitor.open("log-in?token=%ff.%00", status=410)


async def test_a_session_opens_its_own_schools_until_its_address_leaves_the_roster(rig, mailbox):
    api, one, both = Admin(rig), Visitor(rig), Visitor(rig)
    await one.log_in(mailbox, ONE)
    chooser = await both.log_in(mailbox, BOTH)
    assert ["第1國小" in chooser, "第2國小" in chooser, "第3國小" in chooser] == [True, True, False]
    assert "第1國小" not in await both.follow("第2國小")

    _, form = one.form("Book days off")
    form["first_day"] = "2027-06-20"
    for page in ("", "results", "result", "statement"):
        assert await one.open(f"{page}?school=S002", status=404) == await one.open(f"{page}?school=S9", status=404)
    await one.open("book?school=S002", form, status=404)
    await one.open("book", form | {"csrf_token": both.form("Log out")[1]["csrf_token"]}, status=403)
    await one.open("book", form, headers={"Sec-Fetch-Site": "cross-site"}, status=403)
    assert "no longer logged in" in await Visitor(rig).open("book", form, status=401)
    assert not await rig.store.opts.for_sites.all()

    name, _, session = one.cookie.partition("=")
    as_console = f"{name.replace('school', 'session')}={session}"
    for headers in ({"Cookie": one.cookie}, {"Cookie": as_console}, {"Authorization": f"Bearer {session}"}):
        await Admin(rig, None)("GET", "sites/S001", headers=headers, status=401)

    unspent = await Visitor(rig).ask_for_link(mailbox, ONE)
    await api("PATCH", "sites/S001", {"email": BOTH})
    await api("PATCH", "sites/S001", {"email": f"{ONE}, {BOTH}"})
    assert LOG_IN in await one.open(), "listing the address again revives nothing"
    await one.open(unspent, status=410)
    assert "第2國小" in await both.open()
    await api("DELETE", "sites/S002")
    assert LOG_IN in await both.open("?school=S002")


async def test_the_page_needs_a_mail_server_but_no_console_token(make_rig, mailbox):
    rig = await make_rig(settings={"upstream": None}, sites=SITES)
    await Visitor(rig).open(status=404)
    await rig.restart(mailbox.settings | {"ops": {"token": None}})
    assert "寄送登入連結" in await Visitor(rig, "zh-TW").open()
