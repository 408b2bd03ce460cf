"""The reference folder's recordings of faulty meters, sent unchanged but for their times and IDs.

The school draws 40 kW, and agreed to shed 20 kW.
"""

import re
from datetime import datetime, timedelta

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.admin import Admin
from tests.support.reference import reference_dir
from tests.support.rig import PROGRAMS, eventually, site

_TIME = re.compile(r"2026-\d\d-\d\dT[\d:.]+Z")
_SHIFT = timedelta(days=175, hours=9)
"""Moves them to just after nine on the rig's morning."""


class Recording:
    def __init__(self, rig, name, site_id):
        self._rig, self._site_id, self._request_id = rig, site_id, ""
        self.messages = [path.read_text() for path in sorted((reference_dir() / "faults").glob(f"{name}.*Report.xml"))]

    async def send(self, count=None):
        """Sends the next messages, each no sooner than it says that it was made."""
        rig, sending = self._rig, self.messages[:count]
        del self.messages[:count]
        for xml in sending:
            xml = _TIME.sub(lambda found: f"{datetime.fromisoformat(found[0]) + _SHIFT:%Y-%m-%dT%H:%M:%SZ}", xml)
            xml = re.sub(r"(?<=>)VEN_\w+", f"VEN_{self._site_id}", re.sub(r"rpt-\w+", self._request_id, xml))
            made_at = datetime.fromisoformat(re.search(r"createdDateTime>([^<]+)", xml)[1])
            rig.advance_to(max(made_at, rig.clock.now()))
            answer = (await rig.post("EiReport", xml.encode())).message
            if isinstance(answer, wire.RegisteredReport):
                self._request_id = answer.requests[0].report_request_id

    async def load(self):
        """Today's slots: the kWh of a measured one, and the cause of any other."""
        found = await self._rig.store.readings.intervals(self._site_id, self._rig.at("00:00").timestamp(), 2**32)
        return [round(each.kwh, 6) if each.quality == "measured" else each.cause.value for each in found]


async def test_nothing_wrong_is_taken_as_measured(make_rig):
    cases = {
        "zero-and-back": [10, 10, "stray_reading", "stray_reading", 10, 10],
        "falls-after-power-cut": [10, 10, "fell", 10, 10, 10],
        "frozen-register": [10, *["caught_up"] * 4, 10],
        "power-spike": [10, 10, 10, "spike", 10, 10],
        "one-nan": [10] * 5,
        "nano-for-none": [10] * 6,
        "two-tariffs": ["unclear_points"] * 6,
        "phases-and-total": ["unclear_points"] * 6,
        "register-as-usage": ["running_total"] * 7,
        "clock-at-1970": [],
    }
    sites = [site(number, 20) for number in range(1, len(cases) + 1)]
    rig, found = await make_rig(settings={"upstream": None}, sites=sites), {}
    for row, name in zip(sites, cases, strict=True):
        await rig.school(row["site_id"])
        recording = Recording(rig, name, row["site_id"])
        await recording.send()
        found[name] = await recording.load()
    assert found == cases
    causes = {each["site_id"]: each["doubt"]["cause"] for each in (await Admin(rig).get("meters"))["items"]}
    assert (causes["S010"], sites[4]["site_id"] in causes, len(causes)) == ("wrong_clock", False, 8)


async def test_only_a_true_shed_is_paid(make_rig):
    """These were recorded with intervals of three seconds, around an event of twelve."""
    names = "paid-for-frozen-register", "paid-for-power-cut", "dead-days-in-baseline", "stamped-when-sent"
    policy = [
        PROGRAMS[0]
        | {"rate_per_kwh": 300, "school_days": {"weekdays": ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]}}
    ]
    sites = [site(number, 20) for number in (1, 2, 3)] + [site(4, 20, program="cycle")]
    rig = await make_rig(policy=policy + PROGRAMS[1:], sites=sites, settings={"telemetry": {"interval": "PT3S"}})
    schools = await rig.schools()
    *recordings, stamped = (Recording(rig, name, row["site_id"]) for name, row in zip(names, sites, strict=True))
    for recording in recordings:
        await recording.send(2)
    rig.utility.issue(shed_event(rig.at("09:21:12"), kw=30, duration=timedelta(seconds=12)))
    for school in schools[:3]:
        await rig.dispatch(school)
    for recording in recordings:
        await recording.send()
    await stamped.send()
    first, *_ = await rig.store.readings.intervals("S004", rig.at("09:00").timestamp(), 2**32)
    assert (first.start_s, await stamped.load()) == (rig.at("09:21:42").timestamp(), [0.01, 0.02, 0.03, 0.04])

    async def settled():
        rig.clock.advance(timedelta(seconds=1))
        (key,) = await Admin(rig).items("events", "event_key")
        rows = await rig.store.settlements.rows(key).all()
        return rows if "S003" in rows and rows["S003"].delivered_kwh else None

    rows = await eventually(settled)
    assert not rows["S001"].payment
    assert not rows["S002"].payment
    assert rows["S003"].delivered_kwh == pytest.approx(10 * 12 / 3600, rel=0.01)
