"""Bad input and the limits on a school, at the VTN's door."""

import gzip
import re

from broker.oadr2 import wire
from broker.simulator.events import temperature_event
from tests.support.rig import site
from tests.support.vtn import ALONE, HOUR, answer, code, event_opt, is_idle, opt, relayed, rule

POLL = wire.encode(wire.Poll("VEN_S001"))

EXTREMES = [
    *(
        "",
        " ",
        "0",
        "-1",
        "4294967295",
        "4294967296",
        "9" * 400,
        "1e309",
        "NaN",
        "true",
        "停課",
        "x" * 256,
        "&lt;&amp;",
    ),
    *("0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z", "9999-12-31T24:00:00Z", "0001-01-01T00:00:00+14:00"),
    *("PT0S", "-P999Y", "P999Y", "P99999999999999999999Y", "xmpp", "2.0a", "false", "http://[", "%"),
]


@rule(53)
async def test_http_faults_get_their_status_and_a_cause(make_rig):
    rig = await make_rig(settings=ALONE | {"limits": {"body_bytes": 20_000, "inflated_bytes": 40_000}})
    school = await rig.school()
    gzipped = {"Content-Encoding": "gzip"}
    unreadable = [
        b"",
        POLL[:-5],
        b"<html/>",
        POLL.replace(b"oadrPoll", b"oadrPull"),
        POLL.replace(b"?>", b'?><!DOCTYPE x [<!ENTITY e "VEN_S001">]>').replace(b">VEN_S001<", b">&e;<"),
        POLL.replace(b"VEN_S001", b"V" * 257),
        b"<a>" * 100 + b"</a>" * 100,
    ]
    answers = [await rig.post("OadrPoll", body) for body in unreadable]
    answers += [
        await rig.post("OadrPoll", POLL, headers=gzipped),
        await rig.post("OadrPoll", POLL + b" " * 20_000),
        await rig.post("OadrPoll", gzip.compress(POLL + b" " * 40_000), headers=gzipped),
        await rig.post("EiQuote", POLL),
        await rig.post("OadrPoll", POLL, method="PUT"),
    ]
    assert [each.status for each in answers] == [406] * 8 + [413, 413, 404, 501]
    assert all(each.body.strip() for each in answers)
    assert await rig.metric("errors_total", face="downstream", code=406) == 8

    good = await rig.post("OadrPoll", gzip.compress(POLL), headers=gzipped | {"Accept-Encoding": "gzip"})
    assert (int(good.headers["Content-Length"]), good.headers["Content-Type"][:15]) == (
        len(good.body),
        "application/xml",
    )
    assert wire.decode(gzip.decompress(good.body)).message.response.ok
    assert b"OadrPoll" in (await rig.post("/OpenADR2/Simple/2.0b", b"", method="GET")).body
    assert await is_idle(school)


async def test_extreme_value_in_any_field_gets_an_answer_or_406_and_breaks_no_job(make_rig, caplog):
    rig = await make_rig(sites=relayed(1), settings={"downstream": {"push_allow": []}})
    school = await rig.school()
    rig.utility.issue(temperature_event(rig.at("10:00")))
    event = await rig.dispatch(school)
    hall = wire.Target(resource_ids=("hall",))
    messages = [
        wire.RequestEvent("asked", school.ven_id, 5),
        answer(school, event, description="fine"),
        event_opt(school, event),
        opt(school, (rig.at("10:00", days=1), HOUR), market_context="urn:context", target=hall),
        wire.CancelOpt("asked", "opt", school.ven_id),
        wire.CancelPartyRegistration("asked", "reg", school.ven_id),
        wire.CreatePartyRegistration(
            "asked", school.registration_id, school.ven_id, transport_address="None", ven_name="n", http_pull_model=True
        ),
    ]
    statuses = set()
    for message in messages:
        body = wire.encode(message)
        for field in re.finditer(rb"(?<=>)[^<\n]+(?=<)", body):
            for value in EXTREMES:
                changed = body[: field.start()] + value.encode() + body[field.end() :]
                reply = await rig.post(wire.service_of(message), changed)
                assert reply.status in (200, 406), changed
                statuses.add(reply.status)
    assert statuses == {200, 406}
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []


async def test_noisy_school_is_told_to_wait_and_starves_no_other(make_rig):
    limits = {"requests_per_second": 0.01, "request_burst": 20}
    rig = await make_rig(settings=ALONE | {"limits": limits}, tls=True, sites=[site(1), site(2)])
    quiet = await rig.school("S002")
    # The noisy one even names the quiet one, and is still the one that pays.
    answers = [await rig.post("OadrPoll", wire.Poll("VEN_S002"), site_id="S001") for _ in range(25)]
    assert [each.status for each in answers] == [200] * 20 + [503] * 5
    assert 0 < int(answers[-1].headers["Retry-After"]) <= 100
    assert await is_idle(quiet)


async def test_opts_past_a_limit_are_refused_and_the_others_stand(make_rig):
    rig = await make_rig(settings=ALONE | {"limits": {"opt_schedules": 2, "opt_windows": 4}})
    school, window = await rig.school(), (rig.at("10:00"), HOUR)

    def of(*names, windows=1):
        return opt(school, *[window] * windows, opt_id=names[0], target=wire.Target(resource_ids=names))

    assert [await code(school, of(name)) for name in ("hall", "gym")] == [200, 200]
    stored = await rig.store.opts.of_sites.get("S001")
    too_much = [
        of("library"),
        of("hall", windows=4),
        of("hall", *map(str, range(1000))),
        of("hall", *(f"{number:0200}" for number in range(600))),
    ]
    assert [await code(school, message) for message in too_much] == [469] * 4
    assert await rig.store.opts.of_sites.get("S001") == stored
    assert await code(school, of("hall", windows=3)) == 200
