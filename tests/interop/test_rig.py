"""What other tests rely on the rig for."""

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, Rig, eventually, site, values_of


async def test_an_invalid_message_to_a_peer_fails_the_test(tmp_path):
    rig = Rig(tmp_path)
    await rig.open(start=False)
    invalid = wire.encode(wire.Poll("AGG_1")).replace(b"venID", b"vtnID")
    await rig.http.post(
        f"{rig.settings['upstream']['url']}/OadrPoll", data=invalid, headers={"Content-Type": "text/xml"}
    )
    with pytest.raises(AssertionError, match="vtnID"):
        await rig.close()


async def test_running_schools_carry_on_through_a_restart(rig):
    schools = await rig.schools()
    for school in schools:
        school.meter = lambda start, duration: 10
        await school.step()
        rig.in_background(school.run(0.05, longest_backoff_s=0.2))
    registrations = [school.registration_id for school in schools]
    await rig.request_report()

    await rig.restart()
    rig.advance_to(rig.at("09:00") + QUARTER)

    await eventually(lambda: rig.utility.values() == {rig.at("09:00"): 30})
    assert [school.registration_id for school in schools] == registrations
    assert await rig.metric("messages_received_total", type="oadrCreatePartyRegistration") == 3


async def test_a_2a_school_can_be_pushed_to(make_rig):
    rig = await make_rig(sites=[site(1, 200, profile="2.0a")])
    school = await rig.school(via="push", profile="2.0a")
    rig.utility.issue(shed_event(rig.at("10:00"), kw=200))
    assert values_of(await rig.dispatch(school)) == [3]
