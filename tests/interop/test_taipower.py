"""A utility and schools that spell their messages as Taipower's document does, under the shipped policy."""

import re
from datetime import timedelta

import pytest

from broker.oadr2 import wire
from tests.support.reference import reference_dir
from tests.support.rig import QUARTER, eventually, site, values_of

SITES = [
    site(1, 200),
    site(2, 600),
    site(3, 1200),
    site(4, 100, "cycle"),
    site(5, 100, "cycle"),
    site(6, 100, "temperature"),
    site(7, 100, "temperature"),
]


def sample(number, **texts):
    """The document's message, with new text in the named elements and all else as it is written there."""
    [path] = (reference_dir() / "taipower").glob(f"{number:02}-*.xml")
    xml = path.read_text(encoding="utf-8")
    for name, text in texts.items():
        text = text if isinstance(text, str) else f"{text:%Y-%m-%dT%H:%M:%S}.000Z"
        xml, found = re.subn(rf"(<(?:\w+:)?{name.replace('_', '-')}>\s*)[^<\s]+", rf"\g<1>{text}", xml)
        assert found, f"{path.name} has no {name}"
    return xml.encode()


class School:
    def __init__(self, rig, row):
        self.rig, self.site_id, self.ven_id = rig, row["site_id"], row["ven_id"]
        self.events = ()
        self.request_id = None

    async def say(self, service, number, **texts):
        answer = await self.rig.post(service, sample(number, venID=self.ven_id, **texts), site_id=self.site_id)
        assert answer.status == 200, answer.body
        response = getattr(answer.message, "response", None)
        assert not response or response.ok, response
        return answer.message

    async def join(self):
        assert (await self.say("EiRegisterParty", 1)).ven_id == self.ven_id
        await self._take(await self.say("EiReport", 3))
        await eventually(lambda: self.request_id or self.poll())
        return self

    async def poll(self):
        await self._take(await self.say("OadrPoll", 8))
        return self.events

    async def report(self, start, kwh):
        times = {"date_time": start, "createdDateTime": start}
        await self.say("EiReport", 6, reportRequestID=self.request_id, value=str(kwh), **times)

    async def _take(self, message):
        for request in getattr(message, "requests", ()):
            assert (request.report_specifier_id, request.granularity) == ("energyReal", QUARTER)
            self.request_id = request.report_request_id
            await self.say("EiReport", 5, reportRequestID=self.request_id)
        self.events = getattr(message, "events", self.events)
        for event in getattr(message, "events", ()):
            await self.say("EiEvent", 12, eventID=event.event_id, modificationNumber=str(event.modification_number))


@pytest.fixture
async def rig(make_rig):
    reference_dir()
    settings = {"upstream": {"ven_id": "TH_VEN_TEST"}, "downstream": {"tls": {"ciphers": "rule-67"}}}
    rig = await make_rig(start=False, policy="taipower-schools", sites=SITES, tls=True, settings=settings)
    utility = rig.utility
    utility.vtn_id = "TH_VTN"

    def in_the_words_of(number):
        def answer(message):
            utility.answer(message)
            return sample(number)

        return answer

    replies = {wire.CreatePartyRegistration: 2, wire.UpdateReport: 7, wire.CreateOpt: 14}
    utility.overrides = {kind: in_the_words_of(number) for kind, number in replies.items()}
    await rig.start()
    await rig.registered()
    return rig


@pytest.fixture
async def schools(rig):
    return {row["site_id"]: await School(rig, row).join() for row in SITES}


def issue(rig, number, start):
    now = rig.clock.now()
    message = sample(number, date_time=start, createdDateTime=now, modificationDateTime=now)
    rig.utility.queue(message)
    return wire.decode(message).message.events[0]


@pytest.mark.parametrize(
    ("number", "expected"),
    [
        pytest.param(9, {"S001": [100], "S002": [300], "S003": [600]}, id="shed"),
        pytest.param(10, {"S004": [0, 1, 0, 1], "S005": [0, 1, 0, 1]}, id="cycle"),
        pytest.param(11, {"S006": [26], "S007": [26]}, id="temperature"),
    ],
)
async def test_each_plan_reaches_its_own_schools_only(rig, schools, number, expected):
    asked = issue(rig, number, rig.at("10:00"))

    for site_id, values in expected.items():
        [event] = await eventually(schools[site_id].poll)
        assert values_of(event) == values
        assert (event.start, event.duration, event.market_context) == (
            asked.start,
            asked.duration,
            asked.market_context,
        )
        assert event.target.ven_ids == (schools[site_id].ven_id,)
        [signal], [original] = event.signals, asked.signals
        assert (signal.name, signal.type, signal.unit) == (original.name, original.type, original.unit)
        assert set(asked.target.end_device_assets) <= set(event.target.end_device_assets)
    assert (await eventually(lambda: rig.utility.answer_to(asked))).opt_type == "optIn"
    assert {site_id for site_id, school in schools.items() if await school.poll()} == set(expected)


async def test_a_school_that_opted_out_of_the_date_gets_no_event(rig, schools):
    await schools["S002"].say("EiOpt", 13, date_time=rig.at("00:00", days=2), createdDateTime=rig.clock.now())
    rig.advance_to(rig.at("09:00", days=2))

    issue(rig, 9, rig.at("10:00", days=2))

    shares = [values_of((await eventually(schools[site_id].poll))[0])[0] for site_id in ("S001", "S003")]
    assert shares == pytest.approx([1000 / 7, 6000 / 7], abs=0.1)
    assert not await schools["S002"].poll()


async def test_unaligned_readings_reach_the_utility_under_the_name_it_asked_for(rig, schools):
    rig.utility.queue(sample(4, date_time=rig.at("09:00:44")))
    [confirmation] = await eventually(lambda: rig.utility.received_of(wire.CreatedReport))
    assert confirmation.response.ok

    for quarter in range(4):
        start = rig.at("09:00:30") + quarter * QUARTER
        rig.advance_to(start + QUARTER)
        for number, school in enumerate(schools.values(), 1):
            await school.report(start, 10 * number)

    def middle_of_the_hour():
        values = rig.utility.values("power")
        return [kwh for start, kwh in values.items() if rig.at("09:15") <= start < rig.at("09:45")]

    rig.clock.advance(timedelta(minutes=3))
    await eventually(lambda: middle_of_the_hour() == pytest.approx([280, 280]))
