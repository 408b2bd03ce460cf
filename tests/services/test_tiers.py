"""A broker above regional brokers."""

from broker.oadr2 import wire
from broker.policy.metering.validation.corrections import Corrections, Ruling
from broker.services.metering.meter_corrections import set_corrections
from broker.simulator.events import shed_event, temperature_event
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.tiers import TOP_POLICY, region_under

GOOD, UNCERTAIN, BAD = (f"Quality {word} - Non Specific" for word in ("Good", "Uncertain", "Bad"))


async def void(region, site_id, start):
    ruling = Ruling("void", start.timestamp(), (start + QUARTER).timestamp())
    school = next(each for each in await region.store.sites.all() if each.id == site_id)
    async with region.store.transaction() as tx:
        await set_corrections(region.context, tx, school, Corrections(rulings=(ruling,)))


async def test_readings_their_quality_and_their_corrections_pass_through_both_tiers(make_rig):
    top = await make_rig(tls=True, sites=[site(1, 400)])
    region = await region_under(top, make_rig, "S001", sites=[site(1), site(2)])
    small, large = await region.schools()
    await top.request_report()
    first, second = top.at("09:00"), top.at("09:15")

    async def utility_sees(start, *expected):
        def seen():
            reading = top.utility.readings["portfolio"].get(start)
            return reading and (reading.value, reading.confidence, reading.quality)

        try:
            await eventually(lambda: seen() == expected)
        finally:
            assert seen() == expected

    top.advance_to("09:15")
    await small.report(first, QUARTER, 1)
    await large.report(first, QUARTER, 115)
    await utility_sees(first, 116, 100, GOOD)

    top.advance_to("09:30")
    await small.report(second, QUARTER, 1)
    top.advance_to("09:33")
    await utility_sees(second, 1, 50, UNCERTAIN)
    await large.report(second, QUARTER, 110)  # Late.
    await utility_sees(second, 111, 100, GOOD)
    await large.report(first, QUARTER, 105)  # Corrected.
    await utility_sees(first, 106, 100, GOOD)

    await void(region, "S002", first)
    await utility_sees(first, 1, 50, UNCERTAIN)
    await void(region, "S001", first)
    await utility_sees(first, 0, 0, BAD)
    assert not await top.store.readings.doubts.all()


async def test_a_sum_that_would_be_a_spike_on_a_meter_is_believed_from_a_region(make_rig):
    top = await make_rig(tls=True, sites=[site(1, 10)])
    region = await region_under(top, make_rig, "S001", sites=[site(1)])
    school, meter, start = await region.school(), await region.store.sites.table.get("S001"), top.at("09:00")
    async with region.store.transaction() as tx:
        accepted = Ruling("accept", start.timestamp(), top.at("11:00").timestamp())
        await set_corrections(region.context, tx, meter, Corrections(rulings=(accepted,)))
    await top.request_report()
    top.advance_to("10:15")
    await school.report(start, QUARTER, 5, 6, 300, 6, 5)
    await eventually(lambda: list(top.utility.values().values()) == [5, 6, 300, 6, 5])
    assert not await top.store.readings.doubts.all()


async def test_a_regions_shortfall_moves_to_another_region_and_a_cancellation_reaches_every_school(make_rig):
    top = await make_rig(tls=True, policy=TOP_POLICY, sites=[site(1, 400), site(2, 400)])
    upstream = {"report_capacity_every": "PT1S"}
    options = {"policy": "taipower-schools", "sites": [site(1, 100), site(2, 300)], "upstream": upstream}
    north, south = [await region_under(top, make_rig, site_id, **options) for site_id in ("S001", "S002")]
    schools = [*await north.schools(), *await south.schools()]

    async def reported(site_id):
        spans = await top.store.telemetry.capacities.get(site_id) or ()
        return next((span.value for span in spans if span.start <= top.at("10:30") < span.end), None)

    async def asked(*expected_kw):
        async def arrived():
            for school in schools:
                await school.sync()
            assert [school.event and values_of(school.event)[-1] for school in schools] == list(expected_kw)
            return True

        await eventually(arrived)

    async def both_report_a_forecast():
        for site_id in ("S001", "S002"):
            assert 200 < (await reported(site_id) or 0) < 400
        return True

    await eventually(both_report_a_forecast)
    event = top.utility.issue(shed_event(top.at("10:00"), kw=400))
    await asked(50, 150, 50, 150)

    await schools[1].answer(schools[1].event, wire.OptType.OPT_OUT)
    await asked(100, 75, 75, 225)  # The school that opted out is shown what it would have had.
    assert await reported("S001") == 100
    (plan,) = (await top.store.events.plans.all()).values()
    assert (plan.opt_in, plan.committed_kw, plan.shortfall_kw) == (True, 400, 0)

    top.utility.cancel(event)
    for region, school in zip((north, north, south, south), schools, strict=True):
        await region.dispatch(school, lambda each: each.status is wire.EventStatus.CANCELLED)


async def test_a_relayed_signal_passes_through_both_tiers(make_rig):
    top = await make_rig(tls=True, policy=TOP_POLICY, sites=[site(1, program="temperature")])
    region = await region_under(top, make_rig, "S001", sites=[site(1, program="temperature")])
    school = await region.school()
    top.utility.issue(temperature_event(top.at("10:00"), 27))
    assert values_of(await region.dispatch(school)) == [27]


async def test_a_utility_is_offered_no_capacity_unless_the_setting_asks_for_it(rig):
    await rig.registered()
    assert "availableCapacity" not in repr(rig.utility.offers)
    await rig.restart({"upstream": {"report_capacity_every": "PT30S"}})
    await eventually(lambda: "upRegulationCapacityAvailable" in repr(rig.utility.offers))
