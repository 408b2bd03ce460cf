"""Only the utility is believed: XML signatures, and the server's certificate."""

import re
from datetime import UTC, datetime

import pytest

from broker.oadr2 import wire
from broker.settings import Upstream
from broker.simulator.codec import PeerCodec
from broker.simulator.events import shed_event
from tests.support.pki import Pki
from tests.support.rig import eventually
from tests.support.upstream import HOUR, IN, answered, distribution, polled, troubled, untroubled

SIGNED_OBJECT = re.compile(rb"<oadr:oadrSignedObject.*</oadr:oadrSignedObject>", re.DOTALL)


def sign(rig, message, signer="utility", ago=0 * HOUR):
    return rig.files.signer(signer).sign(wire.encode(message), datetime.now(UTC) - ago)


def bad_messages(rig, accepted):
    """Each would cancel the utility's event, since none lists it. `accepted` is one that has been taken before."""
    empty = distribution(rig)
    genuine = sign(rig, distribution(rig, request_id="genuine"))
    signed, unsigned = (SIGNED_OBJECT.search(body)[0] for body in (genuine, wire.encode(empty)))
    misplaced = genuine.replace(signed, unsigned).replace(
        b"</ds:Signature>", b"<ds:Object>" + signed + b"</ds:Object></ds:Signature>"
    )
    return {
        "missing": wire.encode(empty),
        "wrong signer": sign(rig, empty, "S001"),
        "changed": sign(rig, empty).replace(b"request-1", b"request-2"),
        "stale": sign(rig, empty, ago=HOUR),
        "replayed": accepted,
        "misplaced": misplaced,
    }


async def nothing_changed(rig, caplog, refusals):
    [record] = await rig.store.events.open()
    assert (record.event.revision, record.event.cancelled) == (0, False)
    assert await rig.metric("signatures_refused_total", face="upstream") == refusals
    assert await rig.metric("errors_total", face="upstream", code=463) == refusals
    assert sum("refused with 463" in getattr(record, "error", "") for record in caplog.records) == refusals


@pytest.mark.rule(514, face="upstream")
@pytest.mark.parametrize(("key_type", "method"), [("ecc", b"#ecdsa-sha256"), ("rsa", b"#rsa-sha256")])
async def test_a_push_without_a_good_fresh_signature_gets_463_and_changes_nothing(make_rig, caplog, key_type, method):
    rig = await make_rig(upstream="push", signed=True, key_type=key_type)
    utility = rig.utility
    await eventually(lambda: utility.received_of(wire.RequestEvent))
    accepted = sign(rig, distribution(rig))
    assert await utility.push(rig.utility_link, accepted) is None
    await answered(rig, utility.issue(shed_event(rig.at("10:00"))))

    bad = bad_messages(rig, accepted)
    codes = {name: (await utility.push(rig.utility_link, body)).response.code for name, body in bad.items()}
    assert codes == dict.fromkeys(bad, 463)
    await nothing_changed(rig, caplog, len(bad))
    await troubled(rig, "messages", "463")
    assert utility.registrations[0].xml_signature
    assert all(method in body for body in utility.bodies)


@pytest.mark.rule(514, face="upstream")
async def test_a_polled_message_without_a_good_signature_gets_463_and_changes_nothing(make_rig, caplog):
    rig = await make_rig(signed=True)
    utility = rig.utility
    await answered(rig, utility.issue(shed_event(rig.at("10:00"))))
    bad = bad_messages(rig, b"")
    utility.queue(bad["missing"])
    utility.queue(bad["wrong signer"])
    await troubled(rig, "link", "463", "which is not its sender")
    await untroubled(rig)
    assert [each.response.code for each in utility.received_of(wire.CreatedEvent) if not each.event_responses] == [
        463,
        463,
    ]
    await nothing_changed(rig, caplog, 2)


async def test_where_signatures_are_optional_none_is_accepted_but_a_wrong_one_is_not(make_rig, caplog):
    rig = await make_rig(start=False)
    rig.settings["upstream"]["signatures"] = {"peer_cert": rig.files.key_pair("utility")["cert"]}
    await rig.start()
    await rig.school()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert await answered(rig, event) == (200, IN)
    rig.utility.queue(bad_messages(rig, b"")["wrong signer"])
    await troubled(rig, "link", "463")
    await nothing_changed(rig, caplog, 1)
    rig.utility.codec = PeerCodec(signer=rig.files.signer("utility"))
    assert await answered(rig, rig.utility.modify(event)) == (200, IN)


def test_signatures_over_xmpp_are_refused_in_the_settings():
    tls = {"cert": "ven.crt", "key": "ven.key", "ca": "ca.crt"}
    with pytest.raises(ValueError, match="do not survive XMPP"):
        Upstream(tls=tls, xmpp={"jid": "a@localhost/c", "vtn_jid": "vtn@localhost"}, signatures={"peer_cert": "u.crt"})


@pytest.mark.rule(68, face="upstream")
async def test_over_tls_nothing_is_sent_to_a_server_from_another_authority_and_signing_is_separate(make_rig, tmp_path):
    other = Pki(tmp_path / "other", "Other CA")
    rig = await make_rig(tls=True, settings={"upstream": {"tls": {"ca": other.ca}}})
    await troubled(rig, "link", "its certificate was not accepted")
    assert not rig.utility.bodies

    await rig.restart({"upstream": {"tls": {"ca": rig.files.pki.ca}}})
    await polled(rig)
    await untroubled(rig)
    assert not any(wire.decode(body).signed for body in rig.utility.bodies)
