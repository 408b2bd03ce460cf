"""A reply from a mould is the reply that would have been written afresh."""

import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from broker.oadr2 import wire
from broker.oadr2.mapping.moulds import Listed, poll_reply
from broker.policy.dispatching.dispatch import Change, Dispatch, Reason
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.timeline import Step
from broker.simulator.events import cycle_event, plain_event, shed_event

START, MINUTE = datetime(2026, 6, 1, 5, tzinfo=UTC), timedelta(minutes=1)
SPLIT, RELAY = Program(id="shed", strategy="split"), Program(id="relay", strategy="relay")
SHED = shed_event(START, ramp_up=5 * MINUTE, vtn_comment="{0} <100.0> & \\1")
BASELINE = wire.Baseline(baseline_id="b", name="b", start=START, duration=MINUTE, intervals=SHED.signals[0].intervals)
EVENTS = [
    (SHED, SPLIT),
    (replace(SHED, notification=None, ramp_up=None, priority=1), SPLIT),
    (shed_event(START, unit=replace(wire.KW, scale=type(wire.KW.scale)("M"))), SPLIT),
    (replace(SHED, baseline=BASELINE), SPLIT),
    (replace(SHED, signals=SHED.signals * 2), SPLIT),
    (cycle_event(START), RELAY),
    (plain_event(START), RELAY),
]
NAMES = ["S1", "S2", "大安", "a&b<c>", '"{1}"', "\r\x00"]
VALUES = [0, 1, 0.1, -2.5, 1e-9, 123456.789, 1e22]
DURATIONS = [(30 * MINUTE,), (10 * MINUTE, 20 * MINUTE), (timedelta(0),)]


def test_reply_from_a_mould_is_byte_for_byte_the_plain_one():
    dice, moulded = random.Random(2030), 0
    for _ in range(200):
        (template, program), durations = dice.choice(EVENTS), dice.choice(DURATIONS)
        usual = {"serial": 1, "modification": 1, "start": START, "issued_at": START - 20 * MINUTE}
        usual |= {"changed_at": START - 15 * MINUTE, "cancelled": False, "reason": Reason.DISPATCHED}
        unusual = {"serial": 2, "modification": 0, "start": START + MINUTE, "issued_at": START - 16 * MINUTE}
        unusual |= {"changed_at": START + 2 * MINUTE, "cancelled": True, "reason": Reason.SHARE_RAISED}
        now = START - 12 * MINUTE
        for _ in range(30):
            now += dice.choice([0, 0, 0, 0, 0, 1, 1, 5, 10, -3]) * MINUTE
            site = Site(dice.choice(NAMES), "", dice.choice(NAMES), program.id, dice.uniform(1, 100))
            differing = dict([dice.choice(list(unusual.items()))]) if dice.random() < 0.3 else {}
            dispatch = Dispatch(
                site_id=site.id,
                revision=0,
                steps=tuple(Step(duration, dice.choice(VALUES)) for duration in durations),
                baseline_kw=dice.choice([None, 80.0]),
                rotation_group=dice.randrange(2),
                changes=(Change(0, now, Reason.DISPATCHED, dice.random()),),
                **usual | differing,
            )
            listed, request_id = Listed(template, program, "key", dispatch), dice.choice(NAMES)
            if reply := poll_reply(request_id, "VTN", listed, site, now):
                event = listed.event(site, "2.0b", now)
                assert reply == wire.encode(wire.DistributeEvent(request_id, "VTN", (event,), wire.ok()))
                moulded += 1
    assert 1000 < moulded < 4000
