import pytest

from broker.errors import BrokerError
from broker.transport.http.push_address import is_allowed, service_base_url


@pytest.mark.parametrize(
    "end", ["", "/", "/OpenADR2/Simple", "/OpenADR2/Simple/2.0b/", "/openadr2/simple/2.0b/EiEvent "]
)
def test_well_known_path_is_added_exactly_once(end):
    address = f"HTTPS://Ven.example:8443/My%20VEN{end}"
    assert service_base_url(address, "2.0b") == "https://ven.example:8443/My%20VEN/OpenADR2/Simple/2.0b"
    assert service_base_url(address, "2.0a") == "https://ven.example:8443/My%20VEN/OpenADR2/Simple"


@pytest.mark.parametrize(
    "address",
    [
        "",
        "None",
        "ven.example",
        "ftp://ven.example",
        "https://ven.example@other.example",
        "https://other.example\\.ven.example",
        "https://ven.example/a/../b",
        "https://ven.example/%2E%2E/b",
        "https://ven.example/a?x=",
        "https://ven.example/a#",
        "https://ven.example:99999",
        "https://ven.example:0",
        "https://.ven.example",
        "https://ven.example/\r\nx",
        "https://[:::]",
    ],
)
def test_doubtful_address_is_neither_used_nor_allowed(address):
    assert not is_allowed(address, address, ["ven.example", "*.example", "https://ven.example"])
    with pytest.raises(BrokerError, match="not a push address"):
        service_base_url(address)


@pytest.mark.parametrize(
    ("entry", "admitted", "refused"),
    [
        ("Ven.example", "https://VEN.example.:9/x", "https://ven.example.org"),
        ("ven.example:443", "https://ven.example", "https://ven.example:8443"),
        ("*.edu.example", "https://a.b.edu.example", "https://notedu.example"),
        ("*.edu.example:8443", "https://a.edu.example:8443", "https://edu.example:8443"),
        ("192.0.2.0/24", "https://192.0.2.7", "https://192.0.2.7.example"),
        ("192.0.2.0/24", "https://192.0.2.255", "https://198.51.100.1"),
        ("192.0.2.0/24:8443", "https://192.0.2.7:8443", "https://192.0.2.7"),
        ("192.0.2.7", "http://192.0.2.7:1", "http://3221225991"),
        ("2001:db8::/32", "https://[2001:db8::1]", "https://[2001:db9::1]"),
        ("2001:db8::1", "https://[2001:db8:0::1]:9", "https://[2001:db8::2]"),
        ("[2001:db8::1]:8443", "https://[2001:db8::1]:8443", "https://[2001:db8::1]"),
        ("https://ven.example/a", "https://ven.example:443/a/b", "https://ven.example/ab"),
        ("https://ven.example", "https://ven.example/a", "http://ven.example:443/a"),
    ],
)
def test_entry_admits_only_what_it_names(entry, admitted, refused):
    assert is_allowed(admitted, None, [entry])
    assert not is_allowed(refused, None, [entry])
    assert not is_allowed(admitted, None, [])


def test_roster_admits_the_sites_own_address():
    roster_url = "https://ven.example/s1/OpenADR2/Simple/2.0b"
    assert is_allowed("https://ven.example/s1/", roster_url, [])
    assert not is_allowed("https://ven.example/s2/", roster_url, [])
