"""A school's meters as the operator is shown them: what is in doubt, why, and what to do about it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from broker.i18n import Text
from broker.policy.metering.load_page import LoadInterval
from broker.policy.metering.series import EnergySegment, RawReading, SeriesKind, segments
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.step import MeterDoubt
from broker.policy.site import Site, SiteId

_LISTED_FOR_S = 86_400


class Explanation(NamedTuple):
    name: Text
    advice: Text
    """What was seen, and what to do."""


EXPLANATIONS = {
    Cause.STRAY_READING: Explanation(Text("cause.stray_reading"), Text("cause.stray_reading_advice")),
    Cause.ROLLED_OVER: Explanation(Text("cause.rolled_over"), Text("cause.rolled_over_advice")),
    Cause.RESET: Explanation(Text("cause.reset"), Text("cause.reset_advice")),
    Cause.FELL: Explanation(Text("cause.fell"), Text("cause.fell_advice")),
    Cause.LEAPT: Explanation(Text("cause.leapt"), Text("cause.leapt_advice")),
    Cause.FROZEN: Explanation(Text("cause.frozen"), Text("cause.frozen_advice")),
    Cause.CAUGHT_UP: Explanation(Text("cause.caught_up"), Text("cause.caught_up_advice")),
    Cause.LONG_GAP: Explanation(Text("cause.long_gap"), Text("cause.long_gap_advice")),
    Cause.NOT_A_TOTAL: Explanation(Text("cause.not_a_total"), Text("cause.not_a_total_advice")),
    Cause.RUNNING_TOTAL: Explanation(Text("cause.running_total"), Text("cause.running_total_advice")),
    Cause.UNCLEAR_POINTS: Explanation(Text("cause.unclear_points"), Text("cause.unclear_points_advice")),
    Cause.SPIKE: Explanation(Text("cause.spike"), Text("cause.spike_advice")),
    Cause.TOO_HIGH: Explanation(Text("cause.too_high"), Text("cause.too_high_advice")),
    Cause.TOO_LOW: Explanation(Text("cause.too_low"), Text("cause.too_low_advice")),
    Cause.ZERO: Explanation(Text("cause.zero"), Text("cause.zero_advice")),
    Cause.STUCK: Explanation(Text("cause.stuck"), Text("cause.stuck_advice")),
    Cause.WRONG_SIGN: Explanation(Text("cause.wrong_sign"), Text("cause.wrong_sign_advice")),
    Cause.WRONG_CLOCK: Explanation(Text("cause.wrong_clock"), Text("cause.wrong_clock_advice")),
    Cause.IMPORTED_ESTIMATE: Explanation(Text("cause.imported_estimate"), Text("cause.imported_estimate_advice")),
    Cause.INCOMPLETE: Explanation(Text("cause.incomplete"), Text("cause.incomplete_advice")),
    Cause.VOIDED: Explanation(Text("cause.voided"), Text("cause.voided_advice")),
    Cause.ACCEPTED: Explanation(Text("cause.accepted"), Text("cause.accepted_advice")),
}


class Stretch(NamedTuple):
    """Slots that follow one another and have the same cause. Times are POSIX times."""

    cause: Cause
    since: int
    until: int


def current_doubts(
    doubts: Mapping[SiteId, MeterDoubt], sites: Mapping[SiteId, Site], now: float
) -> dict[SiteId, MeterDoubt]:
    """Returns the doubts about those sites, unless retired, that go on or ended within the last day."""
    return {
        site_id: doubt
        for site_id, doubt in doubts.items()
        if site_id in sites and not sites[site_id].retired
        if doubt.ongoing or doubt.until > now - _LISTED_FOR_S
    }


def stretches(intervals: Iterable[LoadInterval]) -> list[Stretch]:
    """Returns the stretches that are not simply measured, in order."""
    found: list[Stretch] = []
    for each in intervals:
        if not each.cause:
            continue
        end = each.start_s + each.seconds
        if found and found[-1].cause is each.cause and found[-1].until == each.start_s:
            found[-1] = found[-1]._replace(until=end)
        else:
            found.append(Stretch(each.cause, each.start_s, end))
    return found


def face_value(readings: list[RawReading], kind: SeriesKind) -> list[EnergySegment]:
    """Returns the energy that a meter's readings would stand for if every one were believed."""
    if kind is SeriesKind.REGISTER:
        return [EnergySegment(a.at, b.at, b.value - a.value, b.at) for a, b in pairwise(readings) if b.at > a.at]
    return list(segments(readings, kind, readings[0].at, readings[-1].at + 1)) if readings else []


def mean_kw(found: Sequence[EnergySegment], start_s: float, step_s: float, slots: int) -> list[float | None]:
    """Returns the mean load in each of some slots, over the part of it that the segments cover."""
    kwh, covered_s = [0.0] * slots, [0.0] * slots
    for each in found:
        first, last = (int((at - start_s) // step_s) for at in (each.start, each.end))
        for slot in range(max(first, 0), min(last + 1, slots)):
            since = start_s + slot * step_s
            if (shared_s := min(each.end, since + step_s) - max(each.start, since)) > 0:
                kwh[slot] += each.kwh * shared_s / (each.end - each.start)
                covered_s[slot] += shared_s
    return [energy * 3600 / seconds if seconds else None for energy, seconds in zip(kwh, covered_s, strict=True)]
