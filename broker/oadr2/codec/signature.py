"""XML signatures with replay protection (section 10.6, rule 514)."""

import base64
import re
import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from lxml import etree

from broker.i18n import Text
from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import SignatureError, WireError
from broker.oadr2.codec.grammar import DSIG, local_name
from broker.oadr2.codec.limits import DEFAULT_LIMITS, MessageLimits
from broker.oadr2.codec.parser import parse
from broker.oadr2.codec.times import format_time, parse_time
from broker.peer import fingerprint

if TYPE_CHECKING:
    import xmlsec

_OADR = grammar.NAMESPACES["oadr"]
_NAMESPACES = {"ds": DSIG, "dsp": f"{_OADR}/xmldsig-properties"}
_PAYLOAD, _SIGNED_OBJECT = grammar.tag("oadr:oadrPayload"), grammar.tag("oadr:oadrSignedObject")
_PEM, _DER = serialization.Encoding.PEM, serialization.Encoding.DER
_RSA = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
_ECDSA = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"
_SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_CANONICAL = {
    *(
        f"{base}{comments}"
        for base in (_C14N, "http://www.w3.org/2006/12/xml-c14n11")
        for comments in ("", "#WithComments")
    ),
    *(f"http://www.w3.org/2001/10/xml-exc-c14n#{comments}" for comments in ("", "WithComments")),
}
_ALGORITHMS = {
    "CanonicalizationMethod": _CANONICAL,
    "Transform": _CANONICAL,
    "SignatureMethod": {_RSA, _ECDSA},
    "DigestMethod": {_SHA256},
}
_WITH_ID = etree.XPath("//@*[. = $id][translate(local-name(), 'ID', 'id') = 'id']")
_LONGEST_NONCE = 256


@dataclass(frozen=True, slots=True)
class Verified:
    """The caller must still compare the fingerprint with the peer's, and remember the nonce."""

    fingerprint: str
    nonce: str
    timestamp: datetime


class Signer:
    """Signs with RSA or ECDSA, whichever the key is for."""

    def __init__(self, cert_pem: bytes, key_pem: bytes, passphrase: str | bytes | None = None) -> None:
        certificate = _certificate(cert_pem)
        password = passphrase.encode() if isinstance(passphrase, str) else passphrase
        try:
            key = serialization.load_pem_private_key(key_pem, password if b"ENCRYPTED" in key_pem else None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise SignatureError(Text("signature.unreadable_key")) from None
        self._algorithm = _algorithm_for(certificate)
        if key.public_key() != certificate.public_key():
            raise SignatureError(Text("signature.key_mismatch"))
        import xmlsec  # Large, and most brokers sign nothing.

        plain = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        self._key = xmlsec.Key.from_memory(plain, xmlsec.constants.KeyDataFormatPem)
        self._certificate = base64.b64encode(certificate.public_bytes(_DER)).decode()

    def sign(self, payload: bytes, now: datetime) -> bytes:
        """Signs what `encode` wrote. `now` is the time of sending, so sign afresh for each attempt."""
        root = parse(payload, DEFAULT_LIMITS)
        if root.tag != _PAYLOAD or [child.tag for child in root] != [_SIGNED_OBJECT]:
            raise SignatureError("only an unsigned 2.0b message inside oadrPayload can be signed")
        root[0].set(grammar.tag("oadr:Id"), "oadrSignedObject")
        root.insert(0, etree.fromstring(self._template(now)))
        _context(self._key, root[1], root[0][-1]).sign(root[0])
        return etree.tostring(root, xml_declaration=True, encoding="UTF-8")

    def _template(self, now: datetime) -> str:
        references = "".join(
            f'<ds:Reference URI="#{name}"><ds:Transforms><ds:Transform Algorithm="{_C14N}"/></ds:Transforms>'
            f'<ds:DigestMethod Algorithm="{_SHA256}"/><ds:DigestValue/></ds:Reference>'
            for name in ("oadrSignedObject", "prop")
        )
        return (
            f'<ds:Signature xmlns:ds="{DSIG}" Id="signature"><ds:SignedInfo>'
            f'<ds:CanonicalizationMethod Algorithm="{_C14N}"/><ds:SignatureMethod Algorithm="{self._algorithm}"/>'
            f"{references}</ds:SignedInfo><ds:SignatureValue/><ds:KeyInfo><ds:X509Data>"
            f"<ds:X509Certificate>{self._certificate}</ds:X509Certificate></ds:X509Data></ds:KeyInfo>"
            '<ds:Object Id="prop"><ds:SignatureProperties><ds:SignatureProperty Target="#signature">'
            f'<dsp:ReplayProtect xmlns:dsp="{_NAMESPACES["dsp"]}"><dsp:timestamp>{format_time(now)}</dsp:timestamp>'
            f"<dsp:nonce>{secrets.token_hex(16)}</dsp:nonce></dsp:ReplayProtect>"
            "</ds:SignatureProperty></ds:SignatureProperties></ds:Object></ds:Signature>"
        )


def verify(
    data: bytes,
    *,
    now: datetime,
    window: timedelta,
    certificate_pem: bytes | None = None,
    limits: MessageLimits = DEFAULT_LIMITS,
) -> Verified:
    """Proves who signed the element that `decode` reads, and when. A given certificate overrules the enclosed one."""
    try:
        return _verify(parse(data, limits, []), now, window, certificate_pem)
    except WireError as error:
        raise SignatureError(error.text) from None


def _verify(root: etree._Element, now: datetime, window: timedelta, certificate_pem: bytes | None) -> Verified:
    if next(root.iter(f"{{{DSIG}}}Signature"), None) is None:
        raise SignatureError(Text("signature.unsigned"))
    if root.tag != _PAYLOAD or [child.tag for child in root] != [f"{{{DSIG}}}Signature", _SIGNED_OBJECT]:
        raise SignatureError(Text("signature.bad_payload"))
    signature, signed_object = root
    _only(root, f".//{{{_OADR}}}oadrSignedObject")
    replay = _only(signature, "ds:Object//dsp:ReplayProtect")
    covering = _check_references(signature, signed_object, replay)
    _check_algorithms(signature)
    certificate = _certificate(certificate_pem or _enclosed_certificate(signature))
    if _only(signature, "ds:SignedInfo/ds:SignatureMethod").get("Algorithm") != _algorithm_for(certificate):
        raise SignatureError(Text("signature.wrong_algorithm"))
    if not certificate.not_valid_before_utc <= now <= certificate.not_valid_after_utc:
        since, until = format_time(certificate.not_valid_before_utc), format_time(certificate.not_valid_after_utc)
        raise SignatureError(Text("signature.certificate_not_valid", since=since, until=until))
    import xmlsec

    public = certificate.public_key().public_bytes(_PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    try:
        key = xmlsec.Key.from_memory(public, xmlsec.constants.KeyDataFormatPem)
        _context(key, signed_object, covering).verify(signature)
    except xmlsec.Error:
        raise SignatureError(Text("signature.mismatch")) from None
    timestamp = parse_time((_only(replay, "dsp:timestamp").text or "").strip())
    if abs(now - timestamp) > window:
        raise SignatureError(
            Text("signature.stale", at=format_time(timestamp), seconds=window.total_seconds(), now=format_time(now))
        )
    nonce = (_only(replay, "dsp:nonce").text or "").strip()
    if not 0 < len(nonce) <= _LONGEST_NONCE:
        raise SignatureError(Text("signature.bad_nonce", most=_LONGEST_NONCE))
    return Verified(fingerprint(certificate.public_bytes(_DER)), nonce, timestamp)


def _only(node: etree._Element, path: str) -> etree._Element:
    found = node.findall(path, _NAMESPACES)
    if len(found) != 1:
        raise SignatureError(Text("signature.not_exactly_one", name=re.split("[:}]", path)[-1], count=len(found)))
    return found[0]


def _id_attribute(node: etree._Element) -> str | None:
    return next((name for name in node.attrib if name in ("Id", "id", f"{{{_OADR}}}Id")), None)


def _uri_of(node: etree._Element) -> str | None:
    name = node.get(_id_attribute(node) or "Id", "")
    # Anything but a plain name could be read as an XPointer.
    if not re.fullmatch(r"[A-Za-z_][\w.-]*", name, re.ASCII):
        return None
    if len(_WITH_ID(node, id=name)) != 1:
        raise SignatureError(Text("signature.repeated_id", id=repr(name[:60])))
    return f"#{name}"


def _check_references(
    signature: etree._Element, signed_object: etree._Element, replay: etree._Element
) -> etree._Element:
    """Exactly two things are signed: the message, and the element around ReplayProtect, which is returned."""
    references = _only(signature, "ds:SignedInfo").findall("ds:Reference", _NAMESPACES)
    if len(references) != len(signature.findall(".//ds:Reference", _NAMESPACES)):
        raise SignatureError(Text("signature.stray_reference"))
    uris = sorted(reference.get("URI", "") for reference in references)
    message_uri = _uri_of(signed_object)
    if message_uri is None or message_uri not in uris:
        raise SignatureError(Text("signature.message_not_covered"))
    if len(uris) > 2:
        raise SignatureError(Text("signature.other_reference"))
    for holder in (replay, *replay.iterancestors()):
        if holder is signature:
            break
        if _uri_of(holder) in uris:
            return holder
    raise SignatureError(Text("signature.replay_not_covered"))


def _check_algorithms(signature: etree._Element) -> None:
    for node in signature.iter():
        allowed = _ALGORITHMS.get(local_name(node))
        if allowed is not None and (algorithm := node.get("Algorithm", "")) not in allowed:
            raise SignatureError(
                Text("signature.algorithm_not_allowed", name=local_name(node), algorithm=repr(algorithm[:100]))
            )
        if local_name(node) in ("RetrievalMethod", "Manifest"):
            raise SignatureError(Text("signature.element_not_allowed", name=local_name(node)))


def _enclosed_certificate(signature: etree._Element) -> bytes:
    text = signature.findtext("ds:KeyInfo/ds:X509Data/ds:X509Certificate", namespaces=_NAMESPACES)
    if not text:
        raise SignatureError(Text("signature.no_certificate"))
    return f"-----BEGIN CERTIFICATE-----\n{''.join(text.split())}\n-----END CERTIFICATE-----\n".encode()


def _certificate(pem: bytes) -> x509.Certificate:
    try:
        certificate = x509.load_pem_x509_certificate(pem)
        # These are parsed only when first asked for.
        _ = certificate.public_key(), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise SignatureError(Text("signature.unreadable_certificate")) from None
    return certificate


def _algorithm_for(certificate: x509.Certificate) -> str:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:
        return _RSA
    if isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 256:
        return _ECDSA
    raise SignatureError(Text("signature.weak_key"))


def _context(key: "xmlsec.Key", *referenced: etree._Element) -> "xmlsec.SignatureContext":
    """Only the Ids of these very elements can be resolved."""
    import xmlsec

    context = xmlsec.SignatureContext()
    context.key = key
    for node in referenced:
        attribute = etree.QName(_id_attribute(node) or "Id")
        context.register_id(node, attribute.localname, attribute.namespace)
    return context
