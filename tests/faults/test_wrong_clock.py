import time
from datetime import timedelta
from types import SimpleNamespace

import pytest

from broker.services.utility.intake import cancel_all_but
from broker.simulator.events import shed_event
from broker.store.redis import database
from tests.support.rig import eventually


@pytest.mark.parametrize(
    ("behind_s", "now", "cancelled"),
    [(120, "10:59", False), (120, "10:57", True), (0, "10:59", True), (86_400, "10:50", True)],
)
async def test_a_slow_clock_does_not_take_an_events_end_for_a_cancellation(rig, monkeypatch, behind_s, now, cancelled):
    event = rig.utility.issue(shed_event(rig.at("10:00"), duration=timedelta(hours=1)))
    await eventually(lambda: rig.utility.answer_to(event))
    rig.advance_to(now)
    monkeypatch.setattr(database, "time", SimpleNamespace(time=lambda: time.time() - behind_s))
    async with rig.store.transaction() as tx:
        await cancel_all_but(rig.context, tx, listed_ids=())
    (record,) = await rig.store.events.open()
    assert record.event.cancelled == cancelled
