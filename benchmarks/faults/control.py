"""What the schools would be paid with no faults: the same policy, readings and events, settled in memory."""

from collections.abc import Collection
from pathlib import Path

from benchmarks.faults.deployment import CAPACITY_KW
from benchmarks.faults.ledger import INTERVAL, Ledger, Line, Payment
from broker.engine import Engine
from broker.oadr2 import wire
from broker.policy.timeline import MINUTE


def payments(
    policy: Path, program: str, event: wire.EiEvent, site_ids: Collection[str], ledger: Ledger
) -> dict[Line, Payment]:
    """For schools that accepted the event before it began. Their shares do not bear on what they are paid."""
    engine = Engine(policy, program, dict.fromkeys(site_ids, CAPACITY_KW), INTERVAL)
    for (site_id, start), wh in (ledger.imported_wh | ledger.acknowledged_wh).items():
        if site_id in site_ids:
            engine.add_readings(site_id, start, INTERVAL, wh / 1000)
    announced = event.start - MINUTE
    engine.add_event(event.event_id, event.start, event.duration, len(site_ids) * CAPACITY_KW / 2, announced)
    for site_id in site_ids:
        engine.answer(site_id, event.event_id, True, announced)
    rows = engine.settlement(event.event_id, event.start + event.duration + MINUTE)
    return {Line(event.event_id, row.site_id): Payment(row.delivered_kwh, row.payment) for row in rows}
