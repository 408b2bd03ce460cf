"""A signature vouches for the very message that is read, or it is refused."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from openleadr import messaging, utils

from broker.oadr2 import wire
from tests.oadr2.codec.samples import distribution
from tests.oadr2.support.official import assert_valid
from tests.support.pki import Pki

WINDOW = timedelta(minutes=1)


def now():
    return datetime.now(UTC)


class Party:
    def __init__(self, folder, **options):
        tls = Pki(folder).issue("party", **options).tls
        self.cert, self.key = tls.cert.read_bytes(), tls.key.read_bytes()
        self.fingerprint = utils.certificate_fingerprint(self.cert)
        self.signer = wire.Signer(self.cert, self.key, options.get("passphrase"))

    def sign(self, message, at=None):
        return self.signer.sign(wire.encode(message), at or now())


@pytest.fixture(scope="module", params=["ecc", "rsa"])
def party(request, tmp_path_factory):
    return Party(tmp_path_factory.mktemp("keys"), key_type=request.param)


def test_a_signed_message_is_valid_verifies_and_decodes(party):
    sent = now()
    data = party.sign(distribution(), sent)
    assert_valid(data)
    verified = wire.verify(data, now=now(), window=WINDOW)
    assert (verified.fingerprint, verified.timestamp) == (party.fingerprint, sent)
    assert wire.decode(data, strict=True) == wire.Decoded(distribution(), signed=True)
    assert wire.verify(party.sign(distribution(), sent), now=now(), window=WINDOW).nonce != verified.nonce


def test_openleadr_accepts_our_signature(party):
    messaging.validate_xml_signature(messaging.validate_xml_schema(party.sign(distribution())), party.fingerprint)


def test_we_accept_the_signature_of_openleadr(party):
    data = messaging.create_message("oadrPoll", cert=party.cert, key=party.key, ven_id="V").encode()
    assert wire.verify(data, now=now(), window=WINDOW).fingerprint == party.fingerprint
    assert wire.decode(data) == wire.Decoded(wire.Poll("V"), signed=True)


OBJECT = "<oadr:oadrSignedObject.*</oadr:oadrSignedObject>"
OTHER = "<oadr:oadrSignedObject><oadr:oadrPoll><ei:venID>other</ei:venID></oadr:oadrPoll></oadr:oadrSignedObject>"


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        ("VEN_1", "VEN_2", "does not match"),
        ("<dsp:nonce>", "<dsp:nonce>0", "does not match"),
        ("<ds:Signature .*</ds:Signature>", "", "not signed"),
        (f"({OBJECT})", rf"\1{OTHER}", "nothing else"),
        (f"(<ds:Signature .*</ds:Signature>)({OBJECT})", r"\2\1", "nothing else"),
        (f"</ds:Signature>({OBJECT})", rf"<ds:Object>\1</ds:Object></ds:Signature>{OTHER}", "one oadrSignedObject"),
        ("<ds:KeyInfo>", '<ds:KeyInfo Id="oadrSignedObject">', "more than once"),
        ('URI="#oadrSignedObject"', 'URI="other.xml"', "does not cover oadrSignedObject"),
        ('<ds:Reference URI="#prop">.*</ds:Reference>', "", "does not cover ReplayProtect"),
        ("</ds:SignedInfo>", '<ds:Reference URI="other.xml"/></ds:SignedInfo>', "refer only"),
        (
            "</ds:Signature>",
            "<ds:Object><ds:Manifest><ds:Reference/></ds:Manifest></ds:Object></ds:Signature>",
            "outside",
        ),
        (
            "(<dsp:ReplayProtect.*</dsp:ReplayProtect>)(.*)</ds:Signature>",
            r"\1\2<ds:Object>\1</ds:Object></ds:Signature>",
            "one ReplayProtect",
        ),
        (
            'Transform Algorithm="[^"]*',
            'Transform Algorithm="http://www.w3.org/TR/1999/REC-xslt-19991116',
            "not allowed",
        ),
        ("xmlenc#sha256", "xmldsig#sha1", "not allowed"),
        ("#(rsa|ecdsa)-sha256", "#hmac-sha256", "not allowed"),
        ("<ds:X509Certificate>", "<ds:X509Certificate>AAAA", "cannot read"),
        ("<ds:KeyInfo>.*</ds:KeyInfo>", "", "no certificate"),
        ("</oadr:oadrPayload>", "", "not well-formed"),
    ],
)
def test_a_changed_or_misplaced_signature_is_refused(party, pattern, replacement, cause):
    data = re.sub(pattern, replacement, party.sign(wire.Poll("VEN_1")).decode(), count=1, flags=re.DOTALL).encode()
    with pytest.raises(wire.SignatureError, match=cause):
        wire.verify(data, now=now(), window=WINDOW)


def test_a_comment_cannot_cut_a_signed_value_short(party):
    data = party.sign(wire.Poll("VEN_12")).replace(b"VEN_12", b"VEN_1<!---->2")
    wire.verify(data, now=now(), window=WINDOW)
    assert wire.decode(data).message.ven_id == "VEN_12"


@pytest.mark.parametrize("offset", [2 * WINDOW, -2 * WINDOW])
def test_a_timestamp_outside_the_window_is_refused(party, offset):
    with pytest.raises(wire.SignatureError, match="wrong clock"):
        wire.verify(party.sign(wire.Poll("V"), now() + offset), now=now(), window=WINDOW)


def test_an_expired_certificate_is_refused(party):
    later = now() + timedelta(days=40_000)
    with pytest.raises(wire.SignatureError, match="valid only from"):
        wire.verify(party.sign(wire.Poll("V"), later), now=later, window=WINDOW)


def test_a_given_certificate_overrules_the_enclosed_one(party, tmp_path):
    data = party.sign(wire.Poll("V"))
    assert wire.verify(data, now=now(), window=WINDOW, certificate_pem=party.cert).fingerprint == party.fingerprint
    with pytest.raises(wire.SignatureError):
        wire.verify(data, now=now(), window=WINDOW, certificate_pem=Party(tmp_path).cert)


def test_a_key_needs_its_passphrase_and_its_own_certificate(party, tmp_path):
    locked = Party(tmp_path, passphrase="secret")
    for passphrase in (None, "wrong"):
        with pytest.raises(wire.SignatureError, match="passphrase"):
            wire.Signer(locked.cert, locked.key, passphrase)
    with pytest.raises(wire.SignatureError, match="does not belong"):
        wire.Signer(party.cert, locked.key, "secret")
