"""Where a VEN's pushes go, and whether the broker may send them there."""

import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from broker.errors import BrokerError

_DEFAULT_PORTS = {"http": 80, "https": 443}
_WELL_KNOWN_END = re.compile(r"/OpenADR2/Simple(/2\.0[ab])?(/(Ei[A-Za-z]+|OadrPoll))?$", re.IGNORECASE)
# Narrower than RFC 3986, so that no two URL parsers can disagree on where an address leads: no user, query or
# fragment, and no escape of a dot, a slash, a backslash or a percent sign.
_PLAIN_URL = re.compile(
    r"https?://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?(/([\w.~!$&'()*+,=:@/-]|%(?!2[ef5]|5c)[0-9a-f]{2})*)?",
    re.IGNORECASE | re.ASCII,
)
_WITH_PORT = re.compile(r"(?P<host>\[.*\](/\d+)?|[^:]*|.*/\d+):(?P<port>[0-9]+)")


@dataclass(frozen=True, slots=True)
class _Url:
    scheme: str
    host: str
    port: int
    path: str


def service_base_url(address: str, profile: str = "2.0b") -> str:
    """The URL to which a service's name is added, from an oadrTransportAddress (section 9.1.2)."""
    url = _parse(address)
    if url is None:
        raise BrokerError(f"{address!r} is not a push address; expected a URL like https://host:port/prefix")
    authority = urlsplit(address.strip()).netloc.lower()
    return f"{url.scheme}://{authority}{url.path}/OpenADR2/Simple{'' if profile == '2.0a' else '/2.0b'}"


def is_allowed(address: str, roster_url: str | None, allowed: Sequence[str]) -> bool:
    """Whether the address lies under the site's URL in the roster, or matches an entry of `allowed`.

    An entry is a host name, `*.domain` or a network, each with an optional port, or else a URL prefix.
    No name is resolved: a network admits literal IP addresses only.
    """
    url = _parse(address)
    if url is None:
        return False
    if roster_url and _is_under(url, roster_url):
        return True
    return any(_is_under(url, entry) if "://" in entry else _is_on(url, entry.strip().lower()) for entry in allowed)


def _parse(address: str) -> _Url | None:
    address = address.strip()
    if not _PLAIN_URL.fullmatch(address):
        return None
    try:
        parts = urlsplit(address)
        port = _DEFAULT_PORTS[parts.scheme] if parts.port is None else parts.port
    except ValueError:
        return None
    host = (parts.hostname or "").removesuffix(".")
    if not port or "" in host.split(".") or {".", ".."} & set(parts.path.split("/")):
        return None
    return _Url(parts.scheme, host, port, _WELL_KNOWN_END.sub("", parts.path.rstrip("/")))


def _is_under(url: _Url, prefix: str) -> bool:
    base = _parse(prefix)
    return (
        base is not None
        and (url.scheme, url.host, url.port) == (base.scheme, base.host, base.port)
        and f"{url.path}/".startswith(f"{base.path}/")
    )


def _is_on(url: _Url, entry: str) -> bool:
    if with_port := _WITH_PORT.fullmatch(entry):
        if int(with_port["port"]) != url.port:
            return False
        entry = with_port["host"]
    entry = entry.replace("[", "").replace("]", "").removesuffix(".")
    try:
        ip = ipaddress.ip_address(url.host)
    except ValueError:
        return url.host.endswith(entry[1:]) if entry.startswith("*.") else url.host == entry
    try:
        return ip in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return False
