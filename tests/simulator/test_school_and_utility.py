"""The two simulated peers, face to face."""

import asyncio
from dataclasses import dataclass

import pytest

from broker.clock import SteppedClock
from broker.oadr2 import wire
from broker.simulator.codec import PeerCodec, UnexpectedReply
from broker.simulator.events import cycle_event, plain_event, shed_event, temperature_event
from broker.simulator.school import School
from broker.simulator.utility import Utility
from broker.transport.exchange import Peer, Request, TransportError
from tests.oadr2.support.official import assert_valid
from tests.support.installation import Installation
from tests.support.rig import MORNING, QUARTER, eventually

LATER = MORNING + 4 * QUARTER


@dataclass
class Direct:
    peer: object

    async def send(self, service, body):
        assert_valid(body)
        if answer := await self.peer.handle(Request(body, Peer(), service)):
            assert_valid(answer)
        return answer


@pytest.fixture
def clock():
    return SteppedClock(MORNING)


@pytest.fixture
def utility(clock):
    return Utility(clock)


@pytest.fixture
async def school(clock, utility):
    school = School("VEN_1", Direct(utility), clock)
    await school.step()
    return school


def unreachable(message):
    raise TransportError("down")


@pytest.mark.parametrize("build", [plain_event, shed_event, cycle_event, temperature_event])
async def test_each_revision_is_answered_once_and_a_cancellation_then_ends(school, utility, build):
    event = utility.issue(build(LATER))
    await school.sync()
    assert school.event == event
    utility.modify(event, priority=1)
    await school.sync()
    cancelled = utility.cancel(event)
    await school.sync()
    await school.sync()

    answers = [answer for each in utility.received_of(wire.CreatedEvent) for answer in each.event_responses]
    assert [answer.modification_number for answer in answers] == [0, 1, 2]
    assert utility.answer_to(cancelled) == school.acknowledged.answers[event.event_id]
    assert await school.request_events() == ()


async def test_status_follows_the_clock(school, utility, clock):
    utility.issue(shed_event(MORNING + 2 * QUARTER, duration=QUARTER, ramp_up=QUARTER))
    statuses = []
    for _ in range(4):
        statuses.append([event.status for event in await school.request_events()])
        clock.advance(QUARTER)
    assert statuses == [["far"], ["near"], ["active"], []]


async def test_an_unanswered_event_is_sent_again(school, utility):
    utility.repeat_after_s = 0
    event = utility.issue(shed_event(LATER))
    await school.poll()
    assert (await school.poll()).events == (event,)


async def test_a_reading_is_recorded_only_once_acknowledged(school, utility, clock):
    meter = iter([5.0, 7.0])
    school.meter = lambda start, duration: next(meter)
    request = utility.request_report(["energy"], specifier="telemetry_usage")
    await school.step()
    assert utility.confirmed(request)

    clock.advance(2 * QUARTER)
    utility.overrides[wire.UpdateReport] = unreachable
    with pytest.raises(TransportError):
        await school.step()
    assert school.acknowledged.readings_kwh == {}

    utility.overrides.clear()
    await school.step()
    assert school.acknowledged.readings_kwh == utility.values("energy") == {MORNING: 5, MORNING + QUARTER: 7}


async def test_a_running_school_registers_anew_once_forgotten(school, utility):
    first, utility.registration_id = utility.registration_id, None
    running = asyncio.create_task(school.run(0.01))
    await eventually(lambda: school.registration_id not in (None, first))
    running.cancel()
    assert school.registration_id == utility.registration_id


async def test_opt_schedules_are_kept_until_cancelled(school, utility):
    opt_id = await school.opt_out(LATER)
    assert list(utility.opts) == list(school.acknowledged.opts) == [opt_id]
    await school.cancel_opt(opt_id)
    assert utility.opts == school.acknowledged.opts == {}


async def test_a_step_before_registration_is_refused(clock, utility):
    with pytest.raises(UnexpectedReply, match="463"):
        await School("VEN_1", Direct(utility), clock).request_events()


async def test_a_push_school_is_served_without_polling(clock, utility):
    school = School("VEN_1", Direct(utility), clock, address="http://127.0.0.1:1/OpenADR2/Simple/2.0b")
    await school.step()
    pushing = asyncio.create_task(utility.push_through(Direct(school)))
    event = utility.issue(shed_event(LATER))
    await eventually(lambda: school.event)
    pushing.cancel()
    await school.step()
    assert utility.answer_to(event).opt_type == "optIn"
    assert not utility.received_of(wire.Poll)


async def test_signatures_are_made_and_checked(clock, tmp_path):
    files = Installation(tmp_path, "ecc")
    utility = Utility(clock, codec=PeerCodec(peer_certificate_pem=files.key_pair("school")["cert"].read_bytes()))
    await School("VEN_1", Direct(utility), clock, codec=PeerCodec(signer=files.signer("school"))).join()
    with pytest.raises(wire.SignatureError):
        await School("VEN_1", Direct(utility), clock, codec=PeerCodec(signer=files.signer("other"))).join()
