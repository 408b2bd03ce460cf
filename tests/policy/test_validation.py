"""A school that draws 40 kW, or 10 kWh a quarter of an hour, and agreed to shed 20 kW."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from benchmarks.meters.school import MeteredSchool
from broker.policy.metering.load_page import SLOTS, LoadPage
from broker.policy.metering.meters import Measure, Meter, choose
from broker.policy.metering.placement import MeterReading, ReadingBatch
from broker.policy.metering.validation.causes import Quality
from broker.policy.metering.validation.corrections import Corrections

STEP, DAY = 900, 86_400
MIDNIGHT = 20_000 * DAY
USAGE, REGISTER = (Meter("usage", "main", measure, 1, STEP) for measure in (Measure.USAGE, Measure.REGISTER))


def school_days(days, night=2.5, day=10):
    shape = np.tile(np.where((np.arange(SLOTS) >= 32) & (np.arange(SLOTS) < 68), day, night), days)
    return shape * np.random.default_rng(1).uniform(0.95, 1.05, len(shape))


def known(history=None, until_slot=40):
    school = MeteredSchool(20)
    history = school_days(15) if history is None else history
    school.import_history(MIDNIGHT - len(history) * STEP + DAY, STEP, history[: len(history) - SLOTS + until_slot])
    return school


def send(school, values, meters=(USAGE,), first=40, together=False, late_s=5, behind_s=0):
    """Returns each slot's kWh if it is measured, its cause if it is unknown, and both if it is estimated."""
    is_register, start = meters[0].measure is Measure.REGISTER, MIDNIGHT + first * STEP
    rows = [
        [
            MeterReading(meter, start + n * STEP - behind_s, 0 if is_register else STEP, value)
            for meter, value in zip(meters, np.atleast_1d(row).tolist(), strict=True)
        ]
        for n, row in enumerate(values)
    ]
    for readings in [[each for row in rows for each in row]] if together else rows:
        now = readings[-1].at + readings[-1].seconds + behind_s + late_s
        school.report(ReadingBatch(meters, readings, now - behind_s), now)
    return [shown(school, start + n * STEP) for n in range(len(values) - is_register)]


def shown(school, at):
    number, slot = divmod(at // STEP, SLOTS)
    page = LoadPage.unpack(school.loads[number]) if number in school.loads else LoadPage()
    cause, kwh = page.cause(slot), page.accepted_kwh(slot)
    if not page.coverage[slot]:
        return None
    if cause and cause.quality is Quality.UNKNOWN:
        return cause
    return (cause, round(kwh, 3)) if cause else round(kwh, 3)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("first", [40, 93])
@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([3010, 3020, 0, 0, 0, 3060, 3070], [10, *[("stray_reading", 10)] * 4, 10]),
        ([3010, 3020, 3005, 3040, 3050], [10, *[("stray_reading", 10)] * 2, 10]),
        ([3010, 3020, 3048, 3040, 3050], [10, *[("stray_reading", 10)] * 2, 10]),
        ([3010, 3020, 4294967.295, 3040, 3050], [10, *[("stray_reading", 10)] * 2, 10]),
        ([3010, 3020, 2030, 2040, 2050, 3060, 3070], [10, *[("stray_reading", 10)] * 4, 10]),
        ([99_985, 99_995, 5, 15], [10, ("rolled_over", 10), 10]),
        ([3010, 3020, 4, 14], [10, ("reset", 4), 10]),
        ([3010, 3020, 70_000, 70_010], [10, "leapt", 10]),
        ([3010, 3020, 3020, 3040, 3050], [10, *[("caught_up", 10)] * 2, 10]),
        ([3010, 3020, 3020, 3020], [10, "frozen", "frozen"]),
        ([3010, 3020, 3020, 3020, 3030, 3040], [10, "zero", "zero", 10, 10]),
        ([3010, 3020, 3024, 3022, 3017, 3015, 3019], [10, 4, -2, -5, -2, 4]),
        ([3010, 3020, 3030, 3020, 3010, 3000], [10, 10, *["wrong_sign"] * 3]),
        ([10, 11, 9.5, 10.5, 9.8, 10.2], ["not_a_total"] * 5),
    ],
)
def test_a_register_is_judged_alike_reading_by_reading_or_at_once_and_across_pages(totals, expected, first, together):
    assert send(MeteredSchool(20), totals, [REGISTER], first, together) == expected


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([10, 35, 10], [10, ("spike", 10), 10]),
        ([10, 65_535, 10], [10, ("spike", 10), 10]),
        ([10, *range(100, 106), 10], [10, *["too_high"] * 6, 10]),
        ([10, 0.01, 0.011, 10], [10, "too_low", "too_low", 10]),
        ([10, 0, 0, 10], [10, "zero", "zero", 10]),
        ([10, -10, -11, 10], [10, "wrong_sign", "wrong_sign", 10]),
        ([10.5] * 6 + [10], [10.5, *["stuck"] * 5, 10]),
    ],
)
def test_usage_is_judged_by_the_schools_usual_load(values, expected):
    assert send(known(), values) == expected


@pytest.mark.parametrize("factor", [10, 0.1, -1])
def test_a_wrong_scale_stays_in_doubt_through_nights_and_days_until_it_ends(factor):
    school, true = known(), school_days(6)[40:]
    found = send(school, [*true[:-40] * factor, *true[-40:]], together=True)
    assert all(isinstance(each, str) for each in found[:-40])
    assert found[-40:] == pytest.approx(true[-40:], abs=1e-3)


@pytest.mark.parametrize("meter", [USAGE, REGISTER])
@pytest.mark.parametrize(
    ("history", "values"),
    [
        pytest.param(None, [10, 1, 0.9, 1.1, 1.05, 14, 10], id="a deep shed"),
        pytest.param(None, [2.5, 2.4, 15, 16, 11, 10], id="all the cooling at once, with an overshoot"),
        pytest.param(school_days(15, 1, 5.5), [5.5, 0, 0, 0, 0, 7], id="a shed to zero"),
        pytest.param(None, list(school_days(1, 2, 2)[:30]), id="a holiday"),
        pytest.param(None, [9, 4, -1, -12, -30, -14, -2, 5], id="new solar panels"),
        pytest.param(school_days(15, 1, 1), [1, 16, 15, 15.5, 14], id="cooling at the start of term"),
        pytest.param(school_days(15, 0, 10), [10, 0, 0, 0, 0, 12, 10], id="a meter on the cooling alone"),
    ],
)
def test_real_behaviour_is_believed(history, values, meter):
    sent = 5000 + np.cumsum([0, *values]) if meter is REGISTER else values
    assert send(known(history), sent, [meter]) == pytest.approx(values, abs=1e-3)


def test_a_fall_to_a_tenth_is_doubted_once_it_has_outlasted_a_shed():
    tenth = list(np.linspace(0.8, 1, 17))
    assert send(known(), [9, *tenth[:16]]) == pytest.approx([9, *tenth[:16]], abs=1e-3)
    assert send(known(), [9, *tenth]) == [9, *["too_low"] * 17]


def test_a_load_that_stays_high_after_a_deep_shed_is_believed():
    values = [10, 1, 1.1, 1, 1.1, *np.linspace(15, 10, 9)]
    assert send(known(), values) == pytest.approx(values)


def test_a_new_school_may_switch_all_its_cooling_on_at_eight():
    values = [1] * 32 + [12, 11, 10]
    assert send(MeteredSchool(20), values, first=0) == values


def test_a_first_reading_is_judged_by_those_that_follow():
    assert send(MeteredSchool(20), [750, 10, 10]) == ["too_high", 10, 10]


def points(*names, separate=False):
    return choose([replace(USAGE, r_id=name, resources=(name if separate else "main",)) for name in names], STEP)


@pytest.mark.parametrize(
    ("meters", "values", "expected"),
    [
        (points("a", "b"), (6, 4), "unclear_points"),
        (points("l1", "l2", "l3"), (3, 3, 3), "unclear_points"),
        (points("import", "export"), (0, 4), "unclear_points"),
        (points("l1", "l2", "l3", "all", separate=True), (3, 3, 4, 10), "unclear_points"),
        (points("a", "b", "c", separate=True), (1, 2, 3), 6),
    ],
)
def test_points_are_combined_only_where_their_readings_leave_no_doubt(meters, values, expected):
    assert send(MeteredSchool(20), [values], meters) == [expected]


def test_the_operator_can_subtract_one_point_from_another():
    school, meters = MeteredSchool(20), points("import", "export", "spare")
    school.state = structs.replace(school.state, corrections=Corrections({meters[0].key: 1, meters[1].key: -1}))
    assert send(school, [(6, 4, 99)], meters) == [2]


@pytest.mark.parametrize("behind_s", [-8 * 3600, 3600, MIDNIGHT])
def test_a_clock_that_stays_out_by_the_same_amount_is_corrected(behind_s):
    school = MeteredSchool(20)
    assert send(school, [10, 11, 12], behind_s=behind_s) == [None, 11, 12]
    assert shown(school, MIDNIGHT + 40 * STEP - behind_s) is None
    assert school.state.doubt.cause == "wrong_clock"
    assert send(school, [13], first=43) == [13]
    assert school.state.doubt is None


def test_reports_that_waited_in_a_queue_keep_their_times():
    school, now = MeteredSchool(20), MIDNIGHT + 60 * STEP
    for slot in range(40, 44):
        at = MIDNIGHT + slot * STEP
        school.report(ReadingBatch([USAGE], [MeterReading(USAGE, at, STEP, slot)], at + STEP), now + slot)
    assert [shown(school, MIDNIGHT + slot * STEP) for slot in range(40, 44)] == [40, 41, 42, 43]


def test_the_record_of_doubt_follows_a_fault_and_goes_a_day_after_it():
    school = known()
    send(school, [10, 0, 0])
    doubt = school.state.doubt
    assert (doubt.cause, doubt.since, doubt.until - doubt.since, doubt.ongoing) == (
        "zero",
        MIDNIGHT + 41 * STEP,
        1800,
        True,
    )
    send(school, [10], first=43)
    assert school.state.doubt == replace(doubt, ongoing=False)
    send(school, school_days(2)[44:140], first=44, together=True)
    assert school.state.doubt is None
