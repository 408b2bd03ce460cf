"""An oadrEvent loses nothing as a neutral event in the store."""

import math
import random
from dataclasses import replace

from broker.oadr2 import wire
from broker.oadr2.mapping.errors import code_of
from broker.oadr2.mapping.event import from_wire, to_wire
from broker.policy.rejection import RejectionCause
from broker.store.records.events import decode_template, encode_template
from tests.oadr2.codec.samples import HOUR, NOW, event, random_value


def through_the_store(sent):
    return to_wire(decode_template(encode_template(from_wire(sent))))


def renumbered(part):
    """A signal or a baseline whose intervals have the uids of rule 2."""
    return replace(part, intervals=tuple(replace(each, uid=str(uid)) for uid, each in enumerate(part.intervals)))


def test_any_event_comes_back_from_the_store_as_it_was_sent():
    rng = random.Random(12)
    for _ in range(200):
        sent = random_value(rng, wire.EiEvent)
        signals = [
            replace(each, target=None) if each.target and each.target.is_empty else each for each in sent.signals
        ]
        baseline = sent.baseline and renumbered(sent.baseline)
        assert through_the_store(sent) == replace(sent, signals=tuple(map(renumbered, signals)), baseline=baseline)


def test_a_baseline_that_is_not_a_number_can_be_read_back():
    intervals = (wire.EiInterval(HOUR, math.nan),)
    sent = event(baseline=wire.Baseline(baseline_id="b", name="b", start=NOW, duration=HOUR, intervals=intervals))
    assert math.isnan(through_the_store(sent).baseline.intervals[0].value)


def test_the_utility_gets_the_code_that_the_operator_is_shown():
    assert [code_of(cause) for cause in RejectionCause] == [cause.number for cause in RejectionCause]
