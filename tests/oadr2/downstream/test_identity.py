"""One school can never read or write as another."""

import ssl

import aiohttp
import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.raw_http import refusals
from tests.support.rig import QUARTER, eventually, site
from tests.support.vtn import ALONE, HOUR, MINUTE, OUT, answer, code, event_opt, link_of, opt, rule


async def stored(rig, site_id):
    store = rig.store
    tables = (store.registrations.table, store.registrations.seen, store.opts.of_sites, store.reports.offers)
    return [await table.get(site_id) for table in tables], await store.dispatches.of_site(site_id)


async def last_seen_stored(rig, sender):
    """Last-seen times are buffered and stored together: once a new one of S001 is, so is every earlier one."""
    seen, now_s = rig.store.registrations.seen, rig.clock.now().timestamp()
    rig.clock.advance(MINUTE)
    await sender.poll()

    async def is_stored():
        return await seen.get("S001") > now_s + 30

    await eventually(is_stored)


@pytest.mark.parametrize("proof", ["tls", "xmpp", "signature"])
async def test_school_cannot_speak_as_another(make_rig, request, proof):
    signed = proof == "signature"
    rig = await make_rig(
        tls=proof == "tls",
        prosody=request.getfixturevalue("prosody") if proof == "xmpp" else None,
        settings={"downstream": {"signatures": {"require": signed}}},
        sites=[site(1), site(2)],
    )
    sender = await rig.school("S001", via="xmpp" if proof == "xmpp" else "pull", signed=signed)
    owner = await rig.school("S002", signed=signed)
    day_off = await owner.opt_out(rig.at("00:00", days=1))
    rig.utility.issue(shed_event(rig.at("10:00"), 100))
    await rig.dispatch(sender)
    event = await rig.dispatch(owner)
    await last_seen_stored(rig, sender)
    before = await stored(rig, "S002")
    report = owner.metering.report(owner.metering.usage_request, [(rig.at("08:45"), QUARTER, 10)])

    for message in (
        wire.Poll(owner.ven_id),
        wire.RequestEvent("asked", owner.ven_id),
        answer(owner, event, OUT),
        event_opt(owner, event),
        opt(owner, (rig.at("10:00"), HOUR)),
        opt(sender, (rig.at("10:00"), HOUR), target=wire.Target(ven_ids=(owner.ven_id,))),
        wire.CancelOpt("asked", day_off, owner.ven_id),
        wire.RegisterReport("asked", (), owner.ven_id),
        wire.UpdateReport("asked", (report,), owner.ven_id),
        wire.CreatePartyRegistration("asked", ven_id=owner.ven_id, http_pull_model=True),
        wire.CancelPartyRegistration("asked", owner.registration_id, owner.ven_id),
    ):
        reply = await sender.send(message)
        assert (reply.response.code, getattr(reply, "events", ())) == (463, ())
    # Under its own name, the other school's IDs mean nothing.
    for message in (
        answer(sender, event, OUT),
        event_opt(sender, event),
        wire.CancelOpt("asked", day_off, sender.ven_id),
        wire.CancelPartyRegistration("asked", owner.registration_id, sender.ven_id),
        wire.CreatePartyRegistration("asked", owner.registration_id, sender.ven_id, http_pull_model=True),
    ):
        assert await code(sender, message) == 452

    await last_seen_stored(rig, sender)
    assert await stored(rig, "S002") == before
    assert await rig.metric("errors_total", face="downstream", code=463) == 11


@rule(21, 512, 517)
async def test_certificate_decides_who_speaks_and_the_ven_id_must_agree(make_rig):
    rig = await make_rig(settings=ALONE, tls=True)
    school = await rig.school(join=False)
    assert (await school.register(ven_id=None, ven_name="VEN_S002")).ven_id == "VEN_S001"
    for wrong in ("VEN_NOBODY", "ven_s001", ""):
        assert await code(school, wire.RequestEvent("asked", wrong)) == 452
    stranger = await rig.school("S999", join=False)
    assert await code(stranger, wire.CreatePartyRegistration("asked", ven_id="VEN_S002", http_pull_model=True)) == 463
    assert await link_of(rig, "S002") == "unregistered"


async def test_school_with_no_certificate_is_not_heard_and_the_log_says_so(make_rig, caplog):
    rig = await make_rig(settings=ALONE, tls=True)
    body = wire.encode(wire.CreatePartyRegistration("asked", ven_id="VEN_S001", http_pull_model=True))
    anonymous = ssl.create_default_context(cafile=rig.files.pki.ca)
    with pytest.raises(aiohttp.ClientError):
        await rig.http.post(f"{rig.url}/EiRegisterParty", data=body, ssl=anonymous)
    await eventually(lambda: "no certificate was presented" in refusals(caplog))
    assert await link_of(rig) == "unregistered"


async def test_both_certificates_serve_during_a_rotation_and_the_old_one_not_after(make_rig):
    rig = await make_rig(settings=ALONE, tls=True, start=False)
    old, new = (rig.files.identity(name).fingerprint for name in ("S001", "renewed"))
    rig.sites = [site(1, fingerprint=f"{old} {new}")]
    await rig.start()
    school = await rig.school()
    renewed = await rig.link(rig.url, "renewed")
    poll = wire.encode(wire.Poll(school.ven_id))
    assert wire.decode(await renewed.send("OadrPoll", poll)).message.response.ok
    rig.sites = [site(1, fingerprint=new)]
    await rig.restart()
    assert wire.decode(await renewed.send("OadrPoll", poll)).message.response.ok
    assert await code(school, poll) == 463
