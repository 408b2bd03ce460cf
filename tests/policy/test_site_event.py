"""What OpenADR 3 can say and 2.0b cannot is stored, and reaches the site."""

from datetime import UTC, datetime

from broker.policy.decide import decide
from broker.policy.events.full_event import (
    EventSignal,
    ExtraPayload,
    FullEvent,
    PayloadPoint,
    SignalInterval,
    SignalType,
)
from broker.policy.events.main_signal import for_policy
from broker.policy.events.normalise import normalise
from broker.policy.events.site_event import site_event
from broker.policy.events.units import KILOWATT
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.state import SiteState
from broker.policy.timeline import HOUR
from broker.store.records.events import decode_template, encode_template

NOW = datetime(2026, 6, 1, 4, tzinfo=UTC)
START = NOW + HOUR
ALERT = ExtraPayload("ALERT_GRID_EMERGENCY", START, HOUR, ("供電吃緊",))
CURVE = ExtraPayload("CURVE", START, HOUR, (PayloadPoint(0.9, 1), PayloadPoint(1.1, -1), 2, 0.5, True))
LIMIT = EventSignal(
    "LOAD_DISPATCH",
    SignalType.SETPOINT,
    "s",
    (SignalInterval(HOUR, 60),),
    KILOWATT,
    payload_type="IMPORT_CAPACITY_LIMIT",
)
EVENT = FullEvent(
    event_id="e",
    name="Peak",
    market_context="",
    created_at=NOW,
    start=START,
    duration=HOUR,
    signals=(LIMIT,),
    extra_payloads=(ALERT, CURVE),
)


def first_of_two_sites(strategy):
    program = Program(id="p", strategy=strategy)
    template = decode_template(encode_template(normalise(EVENT, program, strict=True).template))
    sites = [Site(name, name, name, "p", 100) for name in ("S1", "S2")]
    decision = decide(for_policy(template, program, "key", 0, NOW), program, [SiteState(each) for each in sites], NOW)
    return site_event(template, program, sites[0], "key", decision.dispatches[0], NOW, levels_only=False)


def test_a_relayed_event_keeps_its_name_payload_type_alerts_and_curves():
    got = first_of_two_sites("relay")
    assert (got.name, got.extra_payloads) == ("Peak", (ALERT, CURVE))
    assert (got.signals[0].payload_type, got.signals[0].intervals) == (LIMIT.payload_type, LIMIT.intervals)


def test_a_split_event_shows_a_site_no_number_of_the_whole_portfolio():
    got = first_of_two_sites("split")
    assert got.extra_payloads == (ALERT,)
    assert got.signals[0].intervals[0].value < 60
