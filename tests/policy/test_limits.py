"""Whatever happens, in whatever order, no school is asked for more than it agreed to, and the past stands."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta
from itertools import combinations, groupby, pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.policy.dispatching.history import hours_of
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.timeline import Window
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program

LIMITS = {"hours_per_period": 2.5, "events_per_day": 2, "longest_event": "PT90M", "on_breach": "dispatch"}
PROGRAMS = [
    program(**LIMITS),
    program(**LIMITS, margin=0.1, min_dispatch_kw=20, group_caps_kw={"a": 120}),
    program(**LIMITS, on_shortfall="opt_out", answer_within="PT2S"),
    program(**LIMITS, value_means="ceiling"),
    program(**LIMITS, strategy="relay"),
    program(**LIMITS, strategy="cycle", cycles_per_day=3, rotate={"off_value": 0, "longest_off": "PT30M"}),
]
signals = st.fixed_dictionaries(
    {
        "values": st.lists(st.sampled_from([0, 35, 100.1, 333, 900]), min_size=1, max_size=4),
        "delay": st.sampled_from([-20, 0, 10, 45, 200, 1440]),
        "minutes": st.sampled_from([0, 12, 60, 120]),
    }
)
happenings = st.one_of(
    st.tuples(st.just("signal"), st.integers(0, 3), signals),
    st.tuples(st.just("wait"), st.just(0), st.sampled_from([0.3, 61.7, 600, 1500, 4000])),
    st.tuples(st.sampled_from(["cancel", "decline", "return", "offline"]), st.integers(0, 3), st.integers(0, 4)),
)


def noisy_readings(seed, schools, now):
    random, grid = np.random.default_rng(seed), Grid(START - 120 * MINUTE, 15 * MINUTE, 40)
    baseline_kw = np.tile(random.choice([np.nan, -30, 40, 300, 700], (schools, 1)), grid.slots)
    measured_kw = baseline_kw - random.uniform(0, 60, baseline_kw.shape)
    measured_kw[:, int(grid.position(now)) :] = np.nan
    return EventLoad(grid, baseline_kw, measured_kw)


def values_before(dispatch, now):
    spans = dispatch.asked(now)
    return [(value, round(hours_of(list(run)), 9)) for value, run in groupby(spans, lambda span: span.value)]


def check_limits(schools, now):
    rules = schools.rules
    for number, state in enumerate(schools.schools):
        asked = [spans for (_, n), each in schools.dispatches.items() if n == number and (spans := each.asked())]
        assert sum(map(hours_of, asked)) <= 2.5 + 1e-6
        assert all(hours_of(spans) <= 1.5 + 1e-6 for spans in asked)
        assert max(Counter(spans[0].start.astimezone(rules.zone).date() for spans in asked).values(), default=0) <= 2
        for one, other in combinations(asked, 2):
            assert not any(Window(a.start, a.end).overlaps(b) for a in one for b in other)
        if rules.strategy == "split" and rules.value_means == "reduction":
            assert all(0 <= span.value <= state.site.capacity_kw for spans in asked for span in spans)
        if rules.rotate:
            for spans in asked:
                runs = groupby(enumerate(spans), lambda pair: pair[1].value == 0)
                for run in ([span for _, span in run] for off, run in runs if off):
                    if all(a.end == b.start for a, b in pairwise(run)):
                        assert hours_of(run) <= 0.5 + 1e-6
    for key in {key for key, _ in schools.dispatches} if rules.group_caps_kw else ():
        members = [state for state in schools.states(key)[:3] if state.dispatch and not state.declined]
        soon = now + timedelta(seconds=1)
        held = [span.value for state in members for span in state.dispatch.asked() if span.start <= soon < span.end]
        assert sum(held) <= 120.001


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(PROGRAMS),
    st.lists(st.sampled_from([0, 15, 70.5, 100, 400]), min_size=5, max_size=5),
    st.none() | st.integers(0, 99),
    signals,
    st.lists(happenings, min_size=4, max_size=14),
)
def test_limits_hold_and_the_past_stands(rules, capacities_kw, seed, opening, story):
    schools, events, now = Portfolio(rules, capacities_kw), {}, NOTICE
    for number in range(3):
        schools.set_site(number, group="a")
    for kind, number, detail in [("signal", 0, opening), *story]:
        key = f"E{number}"
        revision = events[key].revision + 1 if key in events else 0
        if kind == "signal" and not (key in events and events[key].cancelled):
            start = now.replace(microsecond=0) + detail["delay"] * MINUTE
            events[key] = event(*detail["values"], key=key, start=start, minutes=detail["minutes"], revision=revision)
        elif kind == "wait":
            now += timedelta(seconds=detail)
        elif kind == "cancel" and key in events:
            events[key] = replace(events[key], cancelled=True, revision=revision)
        elif kind == "offline":
            schools.set(detail, online=not schools.schools[detail].online)
        elif kind in ("decline", "return") and (key, detail) in schools.dispatches:
            schools.answer(detail, now, kind == "return", key)

        before = dict(schools.dispatches)
        evidence = None if seed is None else noisy_readings(seed, 5, now)
        for signal in events.values():
            schools.decide(signal, now, evidence, accept=kind != "signal")
        check_limits(schools, now)
        for place, old in before.items():
            new = schools.dispatches[place]
            assert values_before(new, now) == values_before(old, now)
            assert new == old or (new.serial, new.modification) in (
                (old.serial, old.modification + 1),
                (old.serial + 1, 0),
            )
