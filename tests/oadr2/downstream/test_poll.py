"""oadrPoll at the VTN, and its short cuts."""

import random

from broker.oadr2 import wire
from broker.oadr2.downstream.vtn import Vtn
from broker.simulator.events import temperature_event
from broker.transport.exchange import HttpError, Peer, Request
from tests.support.rig import eventually, site
from tests.support.vtn import ALONE, MINUTE, code, is_idle, listed, relayed, rule


@rule(40, 41, 500, 501, 502)
async def test_poll_gives_one_message_at_a_time_and_all_events_when_one_changes(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school()
    assert await school.poll() == wire.Response(wire.ok(), school.ven_id)
    assert await code(school, wire.Poll("VEN_NOBODY")) == 452

    rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)
    assert await is_idle(school)
    rig.utility.issue(temperature_event(rig.at("13:00")))
    events = await listed(school, 2)
    requested = school.received[-1]
    await school.register(registration_id=None)
    assert isinstance(await school.poll(), wire.RegisterReport)
    polled = await school.poll()
    assert polled.events == events
    assert all(each.request_id and each.response.ok for each in (polled, requested))
    await school.answer(events[1])
    assert await is_idle(school)


async def test_unanswered_event_is_repeated_but_never_traps_a_school_that_drains_its_queue(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school()
    issued = rig.utility.issue(temperature_event(rig.at("10:00")))
    await eventually(lambda: rig.utility.answer_to(issued))
    assert [await is_idle(school) for _ in range(4)] == [False, False, False, True]
    rig.clock.advance(MINUTE)
    assert [await is_idle(school) for _ in range(2)] == [False, True]


@rule(51)
async def test_school_that_pulls_is_never_pushed_to(make_rig):
    rig = await make_rig(sites=relayed(2))
    puller, pushed = await rig.school("S001", via="push", join=False), await rig.school("S002", via="push")
    await puller.register(http_pull_model=True)
    rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(pushed)
    assert [type(each) for each in puller.received] == [wire.CreatedPartyRegistration]
    assert not pushed.received_of(wire.Poll)


async def test_remembered_polls_are_answered_as_if_they_were_parsed_afresh(make_rig):
    rig = await make_rig(settings=ALONE, sites=[site(1), site(2), site(3, signatures="required")])
    schools = [await rig.school("S001"), await rig.school("S002"), await rig.school("S003", signed=True)]
    peers = [Peer(), Peer(xmpp_address="s001@localhost")]
    peers += [Peer(rig.files.identity(name).fingerprint) for name in ("S001", "S002", "S003", "S999")]
    polls = [
        wire.encode(wire.Poll(name)) for name in ("VEN_S001", "VEN_S002", "VEN_S003", "ven_s001", " VEN_S001 ", "")
    ]
    bodies = [*polls, *(poll.replace(b"ei:venID", b"ei:VenId") for poll in polls), polls[0][:-1]]
    seasoned, dice, outcomes = Vtn(rig.context), random.Random(2027), set()

    async def outcome(vtn, request):
        try:
            return wire.decode(await vtn.handle(request), strict=True).message
        except HttpError as refusal:
            return refusal.status

    for _ in range(400):
        if dice.random() < 0.05:
            school = dice.choice(schools)
            if school.registration_id:
                await school.send(wire.CancelPartyRegistration("asked", school.registration_id, school.ven_id))
                school.registration_id = None
                await school.poll()  # The first poll alone is asked to register.
            else:
                await school.join()
                await school.sync()
        request = Request(dice.choice(bodies), dice.choice(peers), dice.choice(["OadrPoll"] * 9 + ["EiOpt"]))
        # The comment makes each body one that has never been seen.
        unseen = Request(request.body + f"<!--{dice.random()}-->".encode(), request.peer, request.service)
        quick = await outcome(seasoned, request)
        assert quick == await outcome(Vtn(rig.context), unseen)
        if isinstance(quick, wire.Response) and quick.response.ok:
            assert quick.ven_id == wire.decode(request.body).message.ven_id
        outcomes.add(quick.response.code if isinstance(quick, wire.Response) else quick)
    assert outcomes == {200, 406, 452, 459, 463}
