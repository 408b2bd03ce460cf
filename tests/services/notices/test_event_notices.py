"""Notices from a whole broker, to a real mail server and a webhook."""

from datetime import timedelta
from http import HTTPStatus

from broker.oadr2 import wire
from broker.services import dispatches
from broker.simulator.events import shed_event
from broker.transport.exchange import HttpError
from tests.support.admin import PAID, Admin
from tests.support.installation import merged
from tests.support.rig import QUARTER, eventually, site, values_of

FIRST, SECOND, THIRD = (f"s{number}@school.example" for number in (1, 2, 3))


def sites(**third):
    return [
        site(1, 200) | {"email": FIRST, "language": "en", "name": "Da'an"},
        site(2, 600) | {"email": SECOND},
        site(3, 1200) | third,
    ]


async def all_sent(rig):
    async def idle():
        due = await rig.store.work.overdue(rig.clock.now())
        return not due and not any([await rig.store.notices.unsent(each) for each in ("email", "operators")])

    await eventually(idle)


async def test_a_school_is_told_of_a_call_a_move_and_a_release_but_not_of_a_new_share(make_rig, mailbox, webhook):
    rig = await make_rig(settings=merged(mailbox.settings, {"notify": {"operators": [webhook.url]}}), sites=sites())
    first, _, third = await rig.schools()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))
    called = await mailbox.next(FIRST)
    assert called.subject == "Da'an: demand response event, 2027-06-15 10:00–11:00"
    assert "10:00–11:00: reduce your load by 100 kW" in called.body
    assert "https://dr.example/school/" in called.body
    assert "降低用電 300 kW" in (await mailbox.next(SECOND)).body

    third.decide = lambda _: wire.OptType.OPT_OUT
    await rig.dispatch(third)
    await rig.dispatch(first, lambda sent: values_of(sent) == [200])
    await all_sent(rig)
    await rig.restart()
    await all_sent(rig)
    assert len(mailbox.mails) == 2
    assert webhook.titles == [
        "New event: shed, 2027-06-15 10:00–11:00",
        "Shortfall of 200 kW: shed, 2027-06-15 10:00–11:00",
    ]

    rig.utility.modify(event, start=rig.at("10:30"))
    assert (await mailbox.next(FIRST)).subject == "Da'an: event moved to 2027-06-15 10:30–11:30"
    rig.utility.cancel(rig.utility.events[event.event_id])
    released = await mailbox.next(FIRST)
    assert released.subject == "Da'an: released from the event of 2027-06-15 10:30–11:30"
    assert "the event was cancelled" in released.body
    await eventually(lambda: webhook.titles[-1].startswith("Event cancelled"))


async def test_a_dead_mail_server_delays_no_dispatch_and_then_gets_only_what_still_holds(make_rig, mailbox):
    mailbox.stop()
    rig = await make_rig(settings=mailbox.settings, sites=sites()[:1])
    school = await rig.school()
    moved, cancelled = (
        rig.utility.issue(shed_event(rig.at("10:00", day), kw=100, event_id=f"E{day}")) for day in (0, 1)
    )
    await rig.dispatch(school)

    async def notices(condition):
        return condition(list((await rig.store.notices.table.all()).values()))

    await eventually(lambda: notices(lambda found: len(found) == 2))
    assert await rig.metric("unsent_notices", channel="email") == 2
    rig.utility.modify(moved, start=rig.at("12:00"))
    rig.utility.cancel(cancelled)
    await eventually(lambda: notices(lambda found: sum(each.superseded for each in found) == 2))
    await mailbox.start()
    await rig.restart()
    await all_sent(rig)
    assert not any("2027-06-15 10:00–11:00" in mail.subject for mail in mailbox.mails)
    assert sum("2027-06-15 12:00–13:00" in mail.subject for mail in mailbox.mails) == 1
    assert not any("demand response event, 2027-06-16" in mail.subject for mail in mailbox.mails)


async def test_a_manual_school_is_dispatched_by_notice_and_settled_from_imported_readings(make_rig, mailbox):
    manual = {"profile": "manual", "language": "en"}
    rows = sites(email=THIRD, ven_id="", **manual)
    rows[1] |= manual
    settings = merged(mailbox.settings, {"downstream": {"offline_after": "PT1H"}})
    rig = await make_rig(settings=settings, sites=rows, policy=PAID)
    admin, automated = Admin(rig), await rig.school("S001")
    assert (await rig.post("OadrPoll", wire.Poll("S003"))).message.response.code == wire.Code.NOT_AUTHORIZED
    rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))
    called = await mailbox.next(THIRD)
    assert "reduce your load by 600 kW" in called.body
    assert "by hand" in called.body

    snapshot = await rig.store.sites.snapshot_of(await rig.store.sites.table.get("S002"))
    (declined,) = (await dispatches.list_dispatches(rig.context, snapshot)).listed
    await dispatches.pin_answer(rig.context, dispatches.SiteAnswer(declined, False))
    await rig.dispatch(automated, lambda sent: values_of(sent) == [200])
    (key,) = await admin.items("events", "event_key")
    rig.advance_to("12:01")
    assert "no result yet" in (await mailbox.next(THIRD)).subject
    detail = await admin.get("sites/S003")
    assert (detail["link"], detail["waiting"]) == ("online", [])
    assert (await rig.store.dispatches.latest(key))["S003"][0].modification == 0

    readings = [
        f"S003,{(rig.at('09:00', day) + slot * QUARTER).isoformat()},{375 if not day and slot >= 4 else 500}"
        for day in (-1, 0)
        for slot in range(8)
    ]
    await admin("PATCH", "sites/S003", {"profile": "2.0b"})  # What it did as a manual school stands.
    await admin("POST", "readings", "\n".join(["site_id,start,kwh", *readings]).encode())
    rig.advance_to("12:05")
    result = await mailbox.next(THIRD)
    assert "Asked: 600 kWh" in result.body
    assert "Delivered: 500 kWh\nPayment: 5,000.00" in result.body
    settled = await rig.store.settlements.rows(key).all()
    assert [settled[each].outcome for each in ("S002", "S003")] == ["opted_out", "took_part"]
    standings = {each["site_id"]: each["standing"] for each in (await admin.get(f"events/{key}/sites"))["items"]}
    assert (standings["S002"], standings["S003"]) == ("dropped", "taking_part")


async def test_long_outages_are_told_once(make_rig, mailbox, webhook):
    settings = {"notify": {"operators": [webhook.url]}, "downstream": {"offline_after": "PT2H"}}
    rig = await make_rig(settings=merged(mailbox.settings, settings), sites=sites())
    _, second, _ = await rig.schools()
    await second.report(rig.at("08:45"), QUARTER, 100)
    await rig.registered()

    async def noticed(name):
        rig.clock.advance(timedelta(minutes=1))
        await second.sync()
        return await rig.store.notices.outages.get(name)

    rig.advance_to(rig.at("10:00", 1))
    await eventually(lambda: noticed("meter_down S002"))
    rig.clock.advance(timedelta(minutes=45))
    assert "out of reach since 2027-06-15 09:00" in (await mailbox.next(FIRST)).body
    assert "未收到電表讀值" in (await mailbox.next(SECOND)).subject

    def fail(_):
        raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "out of order")

    async def told(title):
        await noticed("")
        return title in webhook.titles

    rig.utility.overrides[wire.Poll] = fail
    await eventually(lambda: told("The utility link is down"))
    rig.utility.overrides.clear()
    await eventually(lambda: told("The utility link is back"))
    assert len(webhook.posts) == len(mailbox.mails) == 2
