"""One event to schools of every transport and profile at once."""

import pytest

from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, eventually, site, values_of

SITES = [site(1, 200), site(2, 400), site(3, 600), site(4, 500, signatures="required"), site(5, 300, profile="2.0a")]


async def test_one_event_reaches_pull_push_xmpp_signed_and_2a_schools_and_rolls_up(prosody, make_rig):
    rig = await make_rig(sites=SITES, tls=True, signed=True, prosody=prosody)
    reporting = [
        await rig.school("S001"),
        await rig.school("S002", via="push"),
        await rig.school("S003", via="xmpp"),
        await rig.school("S004", signed=True),
    ]
    old = await rig.school("S005", profile="2.0a")
    await rig.request_report(["portfolio", "shed"])

    event = rig.utility.issue(shed_event(rig.at("09:15"), kw=1000))

    assert [values_of(await rig.dispatch(school)) for school in reporting] == [[100], [200], [300], [250]]
    simple = await rig.dispatch(old)
    assert (simple.signals[0].name.upper(), values_of(simple)) == ("SIMPLE", [2])  # half of its capacity
    assert (await eventually(lambda: rig.utility.answer_to(event))).opt_type == "optIn"
    assert all(school.acknowledged.answers for school in [*reporting, old])

    rig.advance_to("09:30")
    for school, kwh in zip(reporting, (11, 20, 40, 80), strict=True):
        await school.report(rig.at("09:00"), QUARTER, 2 * kwh, kwh)
    rig.advance_to("09:33")
    expected = pytest.approx({rig.at("09:00"): 302, rig.at("09:15"): 151})
    await eventually(lambda: rig.utility.values("portfolio") == rig.utility.values("shed") == expected)

    rig.utility.cancel(event)
    for school in [*reporting, old]:
        await rig.dispatch(school, lambda event: event.status == "cancelled")


@pytest.mark.parametrize("way", ["push", "xmpp"])
async def test_a_utility_that_is_not_polled_is_served_alike(request, make_rig, way):
    prosody = request.getfixturevalue("prosody") if way == "xmpp" else None
    rig = await make_rig(tls=True, upstream=way, prosody=prosody)
    schools = await rig.schools()
    await rig.request_report()

    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))

    assert [values_of(await rig.dispatch(school)) for school in schools] == [[100], [300], [600]]
    await eventually(lambda: rig.utility.answer_to(event))
    rig.advance_to("09:15")
    for school in schools:
        await school.report(rig.at("09:00"), QUARTER, 10)
    await eventually(lambda: rig.utility.values() == {rig.at("09:00"): 30})
