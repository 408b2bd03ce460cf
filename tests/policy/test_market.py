import pytest

from broker.policy.programs.market import normalise_context


@pytest.mark.parametrize(
    ("uri", "normal"),
    [
        ("HTTP://Example.ORG:80", "http://example.org/"),
        ("https://Me@example.org:443/a/./b/../%7eC%2f?Q", "https://Me@example.org/a/~C%2F?Q"),
        ("http://example.org:8080/a/..", "http://example.org:8080/"),
        ("URN:Shed", "urn:Shed"),
        ("file:///A", "file:///A"),
        ("Shed", "Shed"),
    ],
)
def test_market_contexts_are_normalised_by_rfc_3986(uri, normal):
    assert normalise_context(uri) == normal
