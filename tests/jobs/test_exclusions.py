"""Why a school was left out outlives the event's cancellation."""

import pytest

from broker.simulator.events import shed_event
from tests.support.admin import Admin
from tests.support.rig import eventually, site


@pytest.mark.parametrize("by", ["cancel", "decline"])
async def test_a_cancellation_keeps_why_each_school_was_left_out(make_rig, by):
    rig = await make_rig(sites=[site(1), site(2, excluded_dates="2027-06-15"), site(3)])
    school, _, api = await rig.school("S001"), await rig.school("S002"), Admin(rig)
    if by == "cancel":
        intervals = [{"duration": "PT1H", "value": 100}]
        await api("POST", "events", {"program": "shed", "start": "2027-06-15T10:00", "intervals": intervals})
    else:
        rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(school)
    (key,) = await api.items("events", "event_key")
    await eventually(lambda: rig.store.events.plans.get(key))
    await api("POST", f"events/{key}/{by}")

    async def decided_again():
        return (await rig.store.events.plans.get(key)).cause == "cancelled"

    await eventually(decided_again)
    reasons = {each["site_id"]: each["reason"] for each in (await api.get(f"events/{key}/sites"))["items"]}
    assert reasons == {"S001": "event_cancelled", "S002": "excluded_date", "S003": "unregistered"}
