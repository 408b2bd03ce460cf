"""A poll writes nothing at once: when its school was last seen, and an event's first sending, are kept in memory."""

import random
from datetime import timedelta
from functools import partial

from broker.clock import SteppedClock
from broker.oadr2 import wire
from broker.services.last_seen import HEARTBEAT_S
from broker.simulator.events import temperature_event
from broker.transport.exchange import Peer, Request
from tests.support.rig import MORNING, eventually
from tests.support.vtn import ALONE, MINUTE, answer, link_of, relayed, replica


async def reply_to(vtn, message):
    return wire.decode(await vtn.handle(Request(wire.encode(message), Peer()))).message


async def test_one_replica_repeats_an_event_exactly_as_if_it_stored_every_sending(make_rig):
    rig = await make_rig(sites=relayed(1), clock=SteppedClock(MORNING))
    school, vtn, dice, seen = await rig.school(), replica(rig), random.Random(2029), set()
    issued = rig.utility.issue(temperature_event(rig.at("15:00")))
    await eventually(partial(rig.utility.answer_to, issued))
    unanswered, received, sent, due_at = True, None, 0, MORNING
    for action in dice.choices(["poll", "wait", "answer", "modify"], [24, 6, 1, 2], k=300):
        if action == "wait":
            rig.clock.advance(timedelta(seconds=dice.choice([1, 29, 30])))
        elif action == "modify":
            await eventually(partial(rig.utility.answer_to, rig.utility.modify(issued, vtn_comment=str(dice.random()))))
            unanswered, received, sent, due_at = True, None, 0, MORNING
        elif action == "answer" and received:
            assert (await reply_to(vtn, answer(school, received))).response.ok
            unanswered = False
        elif action == "poll":
            reply, due = await reply_to(vtn, wire.Poll(school.ven_id)), unanswered and due_at <= rig.clock.now()
            assert isinstance(reply, wire.DistributeEvent) == due
            seen.add((due, unanswered, min(sent, 3)))
            if due:
                (received,), sent = reply.events, sent + 1
                due_at = rig.clock.now() + MINUTE / 2 * (sent >= 3)
    assert seen >= {(True, True, n) for n in range(4)} | {(False, True, 3), (False, False, 3)}


async def test_a_school_is_online_exactly_as_if_every_poll_were_stored_at_once(make_rig):
    settings = ALONE | {"downstream": {"poll_every": "PT10S", "offline_after": "PT1M"}}
    rig = await make_rig(settings=settings, sites=relayed(3), clock=SteppedClock(MORNING))
    schools, replicas, dice = await rig.schools(), [replica(rig) for _ in range(3)], random.Random(2030)
    site_ids, seen = [row["site_id"] for row in rig.sites], set()
    polled_s, beats_missed = dict.fromkeys(site_ids, MORNING.timestamp()), [0] * 3
    for _ in range(500):
        rig.clock.advance(timedelta(seconds=HEARTBEAT_S))
        now_s = rig.clock.now().timestamp()
        for number, vtn in enumerate(replicas):
            beats_missed[number] = (beats_missed[number] + 1) % 5 if dice.random() < 0.8 else 0
            if not beats_missed[number]:
                await vtn.last_seen.heartbeat()
        for site_id, school, chance in zip(site_ids, schools, (0.5, 0.08, 0.03), strict=True):
            if dice.random() < chance:
                await reply_to(dice.choice(replicas), wire.Poll(school.ven_id))
                polled_s[site_id] = now_s
            stored_s, online = await rig.store.registrations.seen.get(site_id), now_s - polled_s[site_id] <= 60
            assert stored_s <= polled_s[site_id]
            assert (now_s - stored_s <= 60) == online
            seen.add((online, stored_s == polled_s[site_id]))
    for vtn in replicas:
        await vtn.last_seen.heartbeat()
    assert await rig.store.registrations.seen.all() == polled_s
    assert seen == {(True, True), (True, False), (False, True)}


async def test_each_replica_adds_at_most_one_repeat_of_an_unanswered_event(make_rig):
    rig = await make_rig(sites=relayed(1))
    await rig.school()
    await eventually(partial(rig.utility.answer_to, rig.utility.issue(temperature_event(rig.at("10:00")))))
    replicas = [replica(rig) for _ in range(3)]
    answers = [await reply_to(vtn, wire.Poll("VEN_S001")) for vtn in replicas * 3]
    assert [isinstance(each, wire.DistributeEvent) for each in answers] == [True] * 5 + [False] * 4


async def test_idle_poll_writes_nothing_unless_the_school_would_soon_be_offline(make_rig):
    rig = await make_rig(settings=ALONE | {"downstream": {"offline_after": "PT5M"}}, sites=relayed(1))
    await rig.school()
    rig.clock.advance(60 * MINUTE)
    await rig.restart()  # So that no other replica has a last-seen time left to store.
    vtn, seen, ages = replica(rig), rig.store.registrations.seen, []
    for _ in range(6):
        rig.clock.advance(MINUTE)
        await reply_to(vtn, wire.Poll("VEN_S001"))
        ages.append(round((rig.clock.now().timestamp() - await seen.get("S001")) / 60))
    assert ages == [0, 1, 2, 3, 0, 1]
    await vtn.last_seen.heartbeat()
    assert rig.clock.now().timestamp() - await seen.get("S001") < 30


async def test_replica_that_was_cut_off_does_not_put_a_schools_last_seen_back(make_rig):
    rig = await make_rig(settings=ALONE | {"downstream": {"offline_after": "PT5M"}}, sites=relayed(1))
    school, cut_off = await rig.school(), replica(rig)
    await reply_to(cut_off, wire.Poll(school.ven_id))
    rig.clock.advance(6 * MINUTE)
    await school.poll()
    await cut_off.last_seen.heartbeat()
    assert await link_of(rig) == "online"
