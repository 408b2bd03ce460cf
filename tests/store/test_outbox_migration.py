"""Whatever format 1 kept in an outbox as XML is sent the same after the migration."""

import json
from datetime import UTC, datetime, timedelta

from broker.migrations import neutral_outbox
from broker.oadr2 import wire
from broker.oadr2.downstream.outbox import render
from broker.policy.site import Site
from broker.services.outbox import Outgoing
from broker.store.records.outbox_messages import EventList

SITE = Site(id="S001", ven_id="VEN_1", name="School", program="shed", capacity_kw=100)
AT = datetime(2027, 6, 15, 2, tzinfo=UTC)


def request(name, specifier, r_ids, period_s=0, every_s=0, lasting_s=0):
    return wire.ReportRequest(
        report_request_id=name,
        report_specifier_id=specifier,
        granularity=timedelta(seconds=period_s),
        report_back_duration=timedelta(seconds=every_s),
        window=wire.TimeSpan(AT, timedelta(seconds=lasting_s)),
        payloads=tuple(map(wire.SpecifierPayload, r_ids)),
    )


STANDING = request("rpt-1", "usage", ["a", "b"], 60, 900), request("rpt-2", "status", ["s"], 900, 900)
HISTORY = request("rpt-3-17", "history", ["a"], lasting_s=7200)
# Each key's rank, request ID and message.
FORMAT_1 = {
    "re-register": (5, "", wire.RequestReregistration("VEN_1")),
    "unregister": (5, "r1", wire.CancelPartyRegistration("r1", "reg-1", "VEN_1")),
    "introduction": (0, "r2", wire.RegisterReport("r2", (), "VEN_1")),
    "metadata daily": (7, "r3", wire.RegisterReport("r3", (), "VEN_1", "daily")),
    "created report": (0, "", wire.CreatedReport(wire.EiResponse(452, "no such report", "r4"), ("daily",), "VEN_1")),
    "report request rpt-1": (6, "r5", wire.CreateReport("r5", STANDING, "VEN_1")),
    "report request rpt-3-17": (6, "r6", wire.CreateReport("r6", (HISTORY,), "VEN_1")),
    "report request meta-1": (6, "r7", wire.CreateReport("r7", (request("meta-1", "METADATA", ["0"]),), "VEN_1")),
    "events": (5, "", None),
}


async def test_every_kind_of_waiting_message_is_kept_even_if_the_migration_runs_twice(store):
    outbox = store.outbox.of(SITE.id)
    for key, (rank, request_id, message) in FORMAT_1.items():
        payload = message and wire.encode(message).decode()
        progress = {"tries": 3, "not_before": AT.isoformat(), "sent": 2, "stamp": "f00d"}
        stored = {"slot": key, "payload": payload, "request_id": request_id, "rank": rank, **progress}
        await store.db.call("HSET", outbox.key, key, json.dumps(stored))
        await neutral_outbox.convert(store.db)  # Each run meets converted messages beside an old one.

    converted = await outbox.all()
    assert converted.keys() == FORMAT_1.keys()
    for key, (rank, request_id, message) in FORMAT_1.items():
        each = converted[key]
        assert (each.key, each.priority, each.request_id) == (key, rank, request_id)
        assert (each.tries, each.not_before, each.sent, each.version) == (3, AT, 2, "f00d")
        if message:
            assert wire.encode(render(None, SITE, Outgoing(each, None))) == wire.encode(message)
    assert converted["events"].content == EventList()
