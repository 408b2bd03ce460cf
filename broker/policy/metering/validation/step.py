"""The one step that all of a school's load passes, whether it came as live readings or was imported."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

from broker.policy.metering.load_page import BLANK, NEARLY_FULL, SLOTS, LoadPage, Verdict
from broker.policy.metering.validation.causes import Cause, Quality
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections
from broker.policy.metering.validation.load import judge, most_kw
from broker.policy.metering.validation.usual import PageSummary, Usual, pages_remembered, summary_of, usual_of

_IS_NEARLY_FULL = bytes(coverage >= NEARLY_FULL for coverage in range(256))


@dataclass(frozen=True, slots=True)
class MeterDoubt:
    """The latest stretch of a school's load that is in doubt. Times are POSIX times."""

    cause: Cause
    since: float
    until: float
    ongoing: bool
    """No believable reading has come since."""


class _Known(NamedTuple):
    """The slots, counted since 1970, that are whole and have no fault in their readings."""

    slots: list[int]
    load_kw: list[float]


@dataclass(slots=True)
class SiteLoad:
    """Some of one school's pages of load, by their number since 1970, to be changed and then validated."""

    stored: Mapping[int, bytes]
    step_s: int
    capacity_kw: float
    corrections: Corrections = NO_CORRECTIONS
    usuals: dict[int, Usual] = field(default_factory=dict)
    """By page, what was usual before it."""
    has_history: bool = True
    """Whether `stored` holds the weeks from which that is learned. If not, the nearest of `usuals` is used."""
    _pages: dict[int, LoadPage] = field(default_factory=dict)
    _summaries: dict[int, PageSummary | None] = field(default_factory=dict)

    def has(self, number: int) -> bool:
        return number in self._pages or number in self.stored

    def page(self, number: int) -> LoadPage:
        if number not in self._pages:
            self._pages[number] = LoadPage.unpack(self.stored[number]) if number in self.stored else LoadPage()
        return self._pages[number]

    def usual(self, number: int) -> Usual:
        """Returns what the school was usually like before a page."""
        if not self.has_history:
            return self.usuals[min(self.usuals, key=lambda each: abs(each - number))]
        if number not in self.usuals:
            earlier = range(number - pages_remembered(self.step_s), number)
            for each in earlier:
                if each not in self._summaries:
                    self._summaries[each] = summary_of(self.page(each), each, self.step_s) if self.has(each) else None
            self.usuals[number] = usual_of([summary for each in earlier if (summary := self._summaries[each])])
        return self.usuals[number]

    def forget_learned(self) -> None:
        """Drops what was learned from pages that have since changed."""
        if self.has_history:
            self.usuals.clear()
            self._summaries.clear()


def validate(load: SiteLoad, changed: Collection[int]) -> dict[int, bytes]:
    """Judges the changed pages and their neighbours, in order of time. Returns those that now differ, packed."""
    load.forget_learned()
    numbers = sorted({near for number in changed for near in (number - 1, number, number + 1) if load.has(near)})
    known = {near: _known(load, near) for near in {number + side for number in numbers for side in (-1, 0, 1)}}
    for number in numbers:
        before, own, after = (known[near] for near in (number - 1, number, number + 1))
        window = _Known(before.slots + own.slots + after.slots, before.load_kw + own.load_kw + after.load_kw)
        load.page(number).verdicts = _verdicts(load, number, window)
    packed = {number: load.page(number).pack() for number in numbers}
    return {number: page for number, page in packed.items() if page != load.stored.get(number, BLANK)}


def latest_doubt(load: SiteLoad, newest: int, earlier: MeterDoubt | None) -> MeterDoubt | None:
    """Returns the last stretch in doubt among the 96 slots up to the latest, which is in page `newest`."""
    numbers = [number for number in (newest - 1, newest) if load.has(number)]
    causes = {
        number * SLOTS + slot: verdict.cause
        for number in numbers
        for slot, verdict in load.page(number).verdicts.items()
        if verdict.cause.needs_attention
    }
    if not causes:
        return None
    last = first = max(causes)
    latest = max(number * SLOTS + len(load.page(number).coverage.rstrip(b"\0")) - 1 for number in numbers)
    if last <= latest - SLOTS:
        return None
    while causes.get(first - 1) is causes[last]:
        first -= 1
    since: float = first * load.step_s
    if earlier and earlier.cause is causes[last] and first == numbers[0] * SLOTS and earlier.until >= since:
        since = min(since, earlier.since)
    return MeterDoubt(causes[last], since, (last + 1) * load.step_s, ongoing=last == latest)


def _known(load: SiteLoad, number: int) -> _Known:
    if not load.has(number):
        return _Known([], [])
    page, first, per_hour = load.page(number), number * SLOTS, 3600 / load.step_s
    is_known = page.coverage.translate(_IS_NEARLY_FULL)
    voided = [slot for slot, action in _rulings(load, number).items() if action == "void"]
    for slot in (*page.faults, *voided):
        is_known[slot] = False
    slots = list(compress(range(first, first + SLOTS), is_known))
    return _Known(slots, [kwh * per_hour for kwh in compress(page.kwh, is_known)])


def _verdicts(load: SiteLoad, number: int, window: _Known) -> dict[int, Verdict]:
    page, first, usual = load.page(number), number * SLOTS, load.usual(number)
    begins_earlier = bool(window.slots) and window.slots[0] < first
    carried = load.page(number - 1).cause(window.slots[0] % SLOTS) if begins_earlier else None
    found = judge(window.load_kw, usual, load.capacity_kw, load.step_s, carried)
    verdicts = {
        window.slots[index] - first: _estimated(window, found, index, load.step_s)
        for index in found
        if first <= window.slots[index] < first + SLOTS
    }
    verdicts.update((slot, Verdict(Cause.TOO_HIGH)) for slot in _impossible(load, page) if slot not in verdicts)
    if page.authoritative:
        absurd = set(_impossible(load, page))
        verdicts = {
            slot: each for slot, each in verdicts.items() if not page.authoritative >> slot & 1 or slot in absurd
        }
    for slot, fault in page.faults.items():
        if slot not in verdicts or fault.quality is Quality.UNKNOWN:
            verdicts[slot] = Verdict(fault)
    for slot, action in _rulings(load, number).items():
        if action == "void" and page.coverage[slot]:
            verdicts[slot] = Verdict(Cause.VOIDED)
        elif slot in verdicts:
            verdicts[slot] = Verdict(Cause.ACCEPTED)
    return verdicts


def _estimated(window: _Known, found: Mapping[int, Cause], index: int, step_s: int) -> Verdict:
    """A spike is bridged by the mean of the load on either side."""
    if found[index] is not Cause.SPIKE:
        return Verdict(found[index])
    before, after = index, index
    while found.get(before) is Cause.SPIKE:
        before -= 1
    while found.get(after) is Cause.SPIKE:
        after += 1
    if before in found or after in found:
        return Verdict(Cause.TOO_HIGH)
    return Verdict(Cause.SPIKE, (window.load_kw[before] + window.load_kw[after]) / 2 * step_s / 3600)


def _impossible(load: SiteLoad, page: LoadPage) -> Iterator[int]:
    """Yields the slots with more than any school draws. Partial and estimated slots get no other check."""
    most_kwh = most_kw(load.capacity_kw, load.step_s) * load.step_s / 3600
    if max(page.kwh) > most_kwh or min(page.kwh) < -most_kwh:
        yield from (slot for slot, kwh in enumerate(page.kwh) if abs(kwh) > most_kwh)


def _rulings(load: SiteLoad, number: int) -> dict[int, str]:
    actions: dict[int, str] = {}
    first = number * SLOTS
    for ruling in load.corrections.rulings:
        since, until = max(ruling.since / load.step_s, first), min(ruling.until / load.step_s, first + SLOTS)
        if since < until:
            actions.update(dict.fromkeys(range(int(since) - first, math.ceil(until) - first), ruling.action))
    return actions
