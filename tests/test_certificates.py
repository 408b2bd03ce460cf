import hashlib
import ssl

import pytest
from cryptography import x509

from broker.certificates import issue, make_ca, read_identity
from broker.errors import BrokerError


@pytest.mark.parametrize("key_type", ["rsa", "ecc"])
def test_issued_certificate_reads_back_with_its_openadr_fingerprint(tmp_path, key_type):
    ca = make_ca("CA", key_type=key_type)
    cert, key = tmp_path / "new" / "a.crt", tmp_path / "new" / "a.key"
    issue(ca, "大安國小", key_type=key_type).write(cert, key)
    identity = read_identity(cert, key)
    identity.certificate.verify_directly_issued_by(ca.certificate)
    digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert(cert.read_text())).digest()
    assert identity.fingerprint == digest[-10:].hex(":").upper()


@pytest.mark.parametrize("address", ["a@example.org", "a" * 300 + "@example.org"])
def test_hosts_and_xmpp_address_become_alternative_names(address):
    certificate = issue(
        make_ca("CA", key_type="ecc"), "a", hosts=["a.example", "::1"], xmpp_address=address
    ).certificate
    host, ip, xmpp = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert (host.value, str(ip.value)) == ("a.example", "::1")
    assert xmpp.value.endswith(address.encode())


def test_key_is_private_and_replaced_only_when_asked(tmp_path):
    cert, key = tmp_path / "a.crt", tmp_path / "a.key"
    cert.write_text("old")
    ca = make_ca("CA", key_type="ecc")
    with pytest.raises(BrokerError, match=r"a\.crt already exists"):
        ca.write(cert, key)
    assert (cert.read_text(), key.exists()) == ("old", False)
    key.touch(0o644)
    ca.write(cert, key, overwrite=True)
    assert key.stat().st_mode & 0o777 == 0o600
    assert read_identity(cert, key).fingerprint == ca.fingerprint


@pytest.mark.parametrize("name", ["", "校" * 22])
def test_name_that_does_not_fit_is_refused(name):
    with pytest.raises(BrokerError, match="cannot name a certificate"):
        make_ca(name, key_type="ecc")
