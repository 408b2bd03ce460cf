"""A poll that is byte for byte an earlier one is not parsed again, and nobody can tell."""

import asyncio
import random
from dataclasses import replace
from functools import partial
from itertools import count

import pytest

from broker.oadr2 import wire
from broker.simulator.events import temperature_event
from broker.transport import tls
from broker.transport.http.connection import HttpConnection
from tests.support.rig import eventually
from tests.support.vtn import ALONE, MINUTE, relayed, save_sites

NUMBERS = count()
DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>'


class Line:
    """A connection on which each request goes out in one piece."""

    @classmethod
    async def opened(cls, rig, name=None):
        line, context = cls(), name and tls.client_context(rig.files.identity(name).tls)
        line.reader, line.writer = await asyncio.open_connection(*rig.downstream_address, ssl=context)
        return line

    async def ask(self, request):
        self.writer.write(request)
        return await self.read()

    async def read(self):
        status, *lines = (await self.reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        headers = dict(line.split(": ", 1) for line in lines)
        assert headers.pop("date")
        return status, headers, await self.reader.readexactly(int(headers["content-length"]))


def poll(ven_id, accepts="identity"):
    body = wire.encode(wire.Poll(ven_id))
    assert DECLARATION in body
    head = f"POST /OpenADR2/Simple/2.0b/OadrPoll HTTP/1.1\r\nHost: x\r\nAccept-Encoding: {accepts}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


@pytest.fixture
def parsed(monkeypatch):
    """The requests that took the plain way."""
    requests, begin = [], HttpConnection.on_message_begin
    monkeypatch.setattr(HttpConnection, "on_message_begin", lambda self: requests.append(self) or begin(self))
    return requests


@pytest.mark.parametrize("over_tls", [False, True])
async def test_repeated_polls_are_answered_as_unseen_ones_are_whatever_has_changed(make_rig, parsed, over_tls):
    rig = await make_rig(settings=ALONE | {"limits": {"request_burst": 10_000}}, sites=relayed(2), tls=over_tls)
    schools, (first, second) = await rig.schools(), await rig.store.sites.all()
    lines = [await Line.opened(rig, name if over_tls else None) for name in ("S001", "S002", "S999")]
    rosters = [
        (replace(first, signatures="required"), second),
        (replace(first, retired=True), second),
        (replace(first, fingerprints=second.fingerprints), replace(second, fingerprints=first.fingerprints)),
    ]
    dice, shortened, answers = random.Random(2029), 0, set()
    for _ in range(20):
        await save_sites(rig, first, second)
        for school in schools:
            school.registration_id = None
            await school.join()
            await school.sync()
        requests = [poll(school.ven_id, accepts=dice.choice(["identity", "gzip"])) for school in schools]
        for line, request in zip(lines, requests, strict=False):
            await line.ask(request)
        if (chance := dice.random()) < 0.5:
            await save_sites(rig, *dice.choice(rosters))
        elif chance < 0.7:
            await schools[0].send(wire.CancelPartyRegistration("asked", schools[0].registration_id, "VEN_S001"))
        if await rig.store.registrations.table.count() < len(schools):
            for line, request in zip(lines, requests, strict=False):
                await line.ask(request)  # The first poll of an unregistered school is asked to register.
        asked = [(line, request) for line in lines for request in requests]
        dice.shuffle(asked)
        before = len(parsed)
        quick = [await line.ask(request) for line, request in asked]
        shortened += len(asked) - (len(parsed) - before)
        for (line, request), answer in zip(asked, quick, strict=True):
            # The host and the comment make a head and a body that have never been seen.
            unseen = request.replace(b"Host: x", b"Host: x%d" % next(NUMBERS))
            assert answer == await line.ask(unseen.replace(DECLARATION, b"<!--%031d-->" % next(NUMBERS)))
            answers.add(answer[2])
    assert shortened > 10
    assert len(answers) > 6
    for line in lines:
        line.writer.close()


async def test_repeated_poll_is_heard_and_counted_and_brings_what_is_new(make_rig, parsed):
    rig = await make_rig(sites=relayed(1))
    school, line, request = await rig.school(), await Line.opened(rig), poll("VEN_S001")
    idle = await line.ask(request)
    polls = await rig.metric("messages_received_total", face="downstream", type="oadrPoll")
    rig.clock.advance(MINUTE)
    assert await line.ask(request) == idle
    # The utility's server is in this process too, and may have been sent something meanwhile.
    own_address = line.writer.get_extra_info("sockname")
    assert [each.client for each in parsed].count(own_address) == 1
    assert await rig.metric("messages_received_total", face="downstream", type="oadrPoll") == polls + 1
    polled_s = rig.clock.now().timestamp()

    async def heard():
        return await rig.store.registrations.seen.get("S001") == pytest.approx(polled_s, abs=30, rel=0)

    await eventually(heard)

    await eventually(partial(rig.utility.answer_to, rig.utility.issue(temperature_event(rig.at("10:00")))))
    (event,) = wire.decode((await line.ask(request))[2]).message.events
    assert event.target.ven_ids == (school.ven_id,)
    line.writer.close()


async def test_repeated_polls_keep_their_order_and_their_rate_limit(make_rig):
    limits = {"requests_per_second": 0.01, "request_burst": 60}
    rig = await make_rig(settings=ALONE | {"limits": limits}, sites=relayed(2))
    await rig.schools()
    line, ven_ids = await Line.opened(rig), ["VEN_S001", "VEN_S002"] * 10
    for ven_id in ven_ids[:2]:
        await line.ask(poll(ven_id))
    for ven_id in ven_ids:
        line.writer.write(poll(ven_id))
        await asyncio.sleep(0)
    assert [wire.decode((await line.read())[2]).message.ven_id for _ in ven_ids] == ven_ids
    *_, refused = [await line.ask(poll("VEN_S001")) for _ in range(60)]
    assert refused[0] == "HTTP/1.1 503 Service Unavailable"
    assert int(refused[1]["retry-after"]) > 0
    line.writer.close()


async def test_connection_whose_certificate_has_since_expired_is_refused_its_usual_poll(make_rig, monkeypatch):
    rig = await make_rig(settings=ALONE, sites=relayed(1), tls=True)
    await rig.school()
    line = await Line.opened(rig, "S001")
    assert [(await line.ask(poll("VEN_S001")))[0] for _ in range(2)] == ["HTTP/1.1 200 OK"] * 2
    monkeypatch.setattr(tls.PeerCertificate, "expired", True)
    assert (await line.ask(poll("VEN_S001")))[0] == "HTTP/1.1 403 Forbidden"
    line.writer.close()
