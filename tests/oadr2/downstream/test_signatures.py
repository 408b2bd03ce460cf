"""XML signatures at the VTN."""

from copy import deepcopy
from datetime import UTC, datetime

import pytest
from lxml import etree

from broker.oadr2 import wire
from tests.support.rig import eventually, site
from tests.support.vtn import ALONE, HOUR, MINUTE, code, link_of, opt, rule

REQUIRED = ALONE | {"downstream": {"signatures": {"require": True}, "offline_after": "PT5M"}}


def rearranged(body, change):
    root = etree.fromstring(body)
    change(root, *root)
    return etree.tostring(root)


def wrap(root, signature, signed):
    """The signed element is kept inside the signature, and another stands in its place."""
    root.append(other := deepcopy(signed))
    other.attrib.clear()
    other.find(".//{*}optID").text = "other"
    etree.SubElement(signature, signature.tag.replace("Signature", "Object")).append(signed)


def bad_messages(rig, message):
    plain, now = wire.encode(message), datetime.now(UTC)

    def signed(by="S001", at=now):
        return rig.files.signer(by).sign(plain, at)

    return {
        "altered": signed().replace(b"optOut", b"optIn"),
        "by another school": signed("S002"),
        "by a stranger": signed("S999"),
        "stale": signed(at=now - HOUR),
        "from the future": signed(at=now + HOUR),
        "wrapped": rearranged(signed(), wrap),
        "after the message": rearranged(signed(), lambda root, signature, _: root.append(signature)),
        "beside the message": rearranged(signed(), lambda _, signature, body: body.append(signature)),
        "inside the message": rearranged(signed(), lambda _, signature, body: body[0].append(signature)),
        "twice": rearranged(signed(), lambda root, signature, _: root.insert(0, deepcopy(signature))),
        "empty": rearranged(signed(), lambda _, signature, __: signature.clear()),
    }


@rule(514)
@pytest.mark.parametrize("required", [True, False], ids=["required", "optional"])
async def test_bad_signature_is_refused_logged_and_counted_and_changes_nothing(make_rig, caplog, required):
    rig = await make_rig(settings=REQUIRED, sites=[site(1, signatures="" if required else "optional"), site(2)])
    school = await rig.school(signed=True)
    message = opt(school, (rig.at("10:00"), HOUR))
    bad = bad_messages(rig, message) | ({"missing": wire.encode(message)} if required else {})
    rig.clock.advance(6 * MINUTE)

    answers = {name: await rig.post("EiOpt", body) for name, body in bad.items()}
    codes = {name: each.message.response.code if each.status == 200 else each.body for name, each in answers.items()}
    assert codes == dict.fromkeys(bad, 463)
    assert await rig.metric("signatures_refused_total", face="downstream") == len(bad)
    assert sum(getattr(record, "error", "").startswith("463") for record in caplog.records) == len(bad)
    assert await rig.store.opts.of_sites.get("S001") is None
    assert await link_of(rig) == "offline"
    assert await code(school, message) == 200
    assert await link_of(rig) == "online"


@rule(514)
async def test_replay_is_refused_by_every_replica(make_rig):
    rig = await make_rig(settings=REQUIRED, sites=[site(1)])
    shared = {"redis": {"url": rig.context.settings.redis.url.get_secret_value()}}
    replica = await make_rig(
        settings=REQUIRED | shared, sites=[site(1, fingerprint=rig.files.identity("S001").fingerprint)]
    )
    school = await rig.school(signed=True)
    body = school.codec.write(opt(school, (rig.at("10:00"), HOUR)))
    assert (await replica.post("EiOpt", body)).message.response.ok
    await school.cancel_opt("opt")
    for each in (rig, replica):
        response = (await each.post("EiOpt", body)).message.response
        assert (response.code, "replay" in response.description) == (463, True)
    assert await rig.store.opts.of_sites.get("S001") == ()


@rule(514)
@pytest.mark.parametrize(("key_type", "algorithm"), [("rsa", b"#rsa-sha256"), ("ecc", b"#ecdsa-sha256")])
async def test_replies_and_pushes_are_signed_afresh_as_the_key_dictates(make_rig, key_type, algorithm):
    sites = [site(1, signatures="required"), site(2)]
    rig = await make_rig(settings=ALONE, signed=True, key_type=key_type, sites=sites)
    pushed = await rig.school("S001", via="push", signed=True)  # Each school verifies all that it reads.
    await rig.school("S002")
    polls = [(await rig.post("OadrPoll", wire.Poll("VEN_S002"))).body for _ in range(2)]
    assert algorithm in polls[0]
    assert len({wire.verify(body, now=datetime.now(UTC), window=MINUTE).nonce for body in polls}) == 2
    await eventually(lambda: pushed.received_of(wire.RegisterReport))


async def test_profile_a_is_no_way_round_a_required_signature(make_rig):
    rig = await make_rig(settings=REQUIRED)
    school = await rig.school(signed=True)
    body = wire.encode(wire.RequestEvent("asked", school.ven_id), profile="2.0a")
    assert (await rig.post("/OpenADR2/Simple/EiEvent", body)).message.response.code == 463
    assert (await rig.store.registrations.table.get("S001")).id == school.registration_id
