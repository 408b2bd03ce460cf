import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from broker.policy.metering.folding import SeriesId, fold, pages_around
from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.rollup import Energy
from broker.policy.metering.series import RawReading, SeriesKind
from broker.policy.metering.validation.step import SiteLoad, validate

STEP = 900
PAGE = STEP * SLOTS
DAY = 20_000 * PAGE


class Site:
    """Gives `fold` only the pages that it asks for, as the store does."""

    def __init__(self):
        self.raw_pages, self.loads = {}, {}

    def add(self, *entries, shape=SeriesKind.INTERVAL, source="a", meters=1, layout="x"):
        samples = [
            (SeriesId(layout, meters, source, shape), RawReading(DAY + at, length, value))
            for at, length, value in entries
        ]
        pages = set(pages_around([(at, at + length) for _, (at, length, _) in samples], STEP, PAGE))
        raw, stored = ({page: kept[page] for page in pages & set(kept)} for kept in (self.raw_pages, self.loads))
        load = SiteLoad(stored, STEP, capacity_kw=100)
        folded = fold(load, raw, samples, PAGE)
        loads = validate(load, folded.load_pages)
        assert set(folded.raw_pages) | set(loads) <= pages
        self.raw_pages |= folded.raw_pages
        self.loads |= loads
        return folded.raw_pages, loads

    def slots(self, count):
        energy = Energy.of_pages([self.loads.get(DAY // PAGE)])
        return [(round(energy.kwh[0, n], 6), round(energy.coverage[0, n], 2)) for n in range(count)]

    @property
    def total_kwh(self):
        return Energy.of_pages(list(self.loads.values())).kwh.sum()


@pytest.fixture
def site():
    return Site()


def test_an_unaligned_reading_is_shared_among_the_slots_that_it_overlaps(site):
    site.add((300, 900, 30))
    assert site.slots(3) == [(20, 0.67), (10, 0.33), (0, 0)]


def test_a_reading_that_reaches_a_second_into_a_slot_keeps_that_seconds_energy(site):
    site.add((1, 900, 900))
    assert site.slots(2) == [(899, 1), (1, 0)]


def test_a_repeat_changes_nothing(site):
    site.add((30, 900, 30), (930, 900, 12))
    assert site.add((30, 900, 30)) == ({}, {})


def test_a_correction_supersedes_only_what_it_overlaps(site):
    site.add((0, 3600, 40))
    site.add((900, 900, 1))
    assert site.slots(4) == [(10, 1), (1, 1), (10, 1), (10, 1)]
    site.add((0, 2700, 6))
    assert site.slots(4) == [(2, 1), (2, 1), (2, 1), (10, 1)]


def test_a_repeat_under_a_slightly_different_stamp_counts_once(site):
    site.add((30, 900, 30))
    site.add((44, 900, 30))
    assert site.total_kwh == pytest.approx(30)


@pytest.mark.parametrize("shape", [SeriesKind.INTERVAL, SeriesKind.USAGE])
@settings(derandomize=True, max_examples=40, deadline=None)
@given(jitter=st.lists(st.floats(-20, 20), min_size=6, max_size=6), order=st.permutations([*range(6)] * 2))
@example(jitter=[-1, 0, 0, 0, 0, 1], order=[*range(6)])
@example(jitter=[0, 0, 1, 0, 20, -20], order=[2, 1, 5, 3, 4, 0])
def test_jittered_readings_across_midnight_count_once_in_any_order(shape, jitter, order):
    site = Site()
    for n in order:
        site.add(((n - 3) * STEP + jitter[n], STEP, n + 1), shape=shape)
    assert site.total_kwh == pytest.approx(21)
    assert [coverage for _, coverage in site.slots(2)] == [1, 1]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(data=st.data(), gaps=st.lists(st.integers(10, PAGE), min_size=1, max_size=6))
def test_a_register_yields_its_whole_rise_in_any_order(data, gaps):
    site = Site()
    points = [(sum(gaps[:n]), STEP, 1000.0 + 7 * n) for n in range(len(gaps) + 1)]
    for point in data.draw(st.permutations(points)):
        site.add(point, shape=SeriesKind.REGISTER)
    assert site.total_kwh == pytest.approx(7 * len(gaps))


def test_a_reset_register_gives_no_negative_load_and_is_not_trusted(site):
    site.add(*((n * STEP, STEP, value) for n, value in enumerate([1000, 1010, 3, 13])), shape=SeriesKind.REGISTER)
    assert site.slots(3) == [(10, 1), (3, 0.5), (10, 1)]


def test_a_register_may_run_backwards_but_not_leap(site):
    site.add(*((n * STEP, STEP, value) for n, value in enumerate([1000, 996, 900_000])), shape=SeriesKind.REGISTER)
    assert site.slots(2) == [(-4, 1), (0, 0)]


def test_history_replaces_the_estimate_across_a_gap_in_a_register(site):
    site.add((0, STEP, 100), (5 * STEP, STEP, 150), shape=SeriesKind.REGISTER)
    assert site.slots(2) == [(10, 0.5), (10, 0.5)]
    site.add((0, STEP, 30), (STEP, 4 * STEP, 20))
    assert site.slots(2) == [(30, 1), (5, 1)]


def test_sampled_power_holds_until_the_next_sample_but_not_across_a_gap(site):
    site.add((0, 300, 12), (300, 300, 24), (600, 300, 36), (1800, 300, 12), shape=SeriesKind.POWER)
    assert site.slots(3) == [(6, 1), (0, 0), (1, 0.33)]


def test_separate_meters_add_up_and_each_is_corrected_alone(site):
    site.add((0, STEP, 10), meters=2)
    assert site.slots(1) == [(10, 0.5)]
    site.add((0, STEP, 5), source="b", meters=2)
    site.add((0, STEP, -20), meters=2)
    assert site.slots(1) == [(-15, 1)]


def test_the_same_load_under_new_meters_is_not_added(site):
    site.add((0, STEP, 10))
    site.add((0, STEP, 11), source="b", layout="y")
    assert site.slots(1) == [(11, 1)]


def test_a_reading_longer_than_a_page_is_kept_whole(site):
    site.add((0, 3 * PAGE, 288))
    site.add((2 * PAGE + STEP, STEP, 0))
    assert site.total_kwh == pytest.approx(287)


def test_once_the_detail_has_expired_a_late_reading_neither_destroys_nor_doubles(site):
    site.add((0, STEP, 10), (STEP, STEP, 10), meters=2)
    site.add((0, STEP, 5), (STEP, STEP, 5), source="b", meters=2)
    site.raw_pages.clear()
    site.add((0, STEP, 12), (2 * STEP, STEP, 3), meters=2)
    assert site.slots(3) == [(15, 1), (15, 1), (3, 0.5)]
    site.add((0, STEP, 5), source="b", meters=2)
    assert site.slots(3) == [(17, 1), (15, 1), (3, 0.5)]


def test_energy_that_ran_over_from_an_expired_page_is_kept(site):
    site.add((-600, STEP, 30), (300, STEP, 30))
    del site.raw_pages[DAY // PAGE - 1]
    site.add((300, STEP, 30))
    assert site.slots(1) == [(30, 1)]
