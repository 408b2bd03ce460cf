from datetime import UTC, datetime

from broker.oadr2 import wire
from broker.simulator.events import plain_event
from tests.oadr2.support.official import assert_valid


def test_two_events_that_share_a_gml_id_are_read_and_can_be_written_again():
    targets = (wire.Target(service_areas=(wire.Area((1.0, 2.0), name),)) for name in ("north", "south"))
    events = tuple(plain_event(datetime(2027, 6, 15, tzinfo=UTC), target=target) for target in targets)
    decoded = wire.decode(wire.encode(wire.DistributeEvent("r", "VTN", events)).replace(b"south", b"north"))
    assert decoded.repairs == ("repeated-id",)
    areas = [event.target.service_areas[0] for event in decoded.message.events]
    assert areas == [wire.Area((1.0, 2.0), "north"), wire.Area((1.0, 2.0))]
    assert_valid(wire.encode(decoded.message))
