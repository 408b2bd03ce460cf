"""Market contexts, compared as rule 512 says: after the normalisation of RFC 3986."""

import re
from functools import lru_cache
from urllib.parse import urljoin

_URI = re.compile(r"([A-Za-z][\w+.-]*):(?://([^/?#]*@)?([^/?#]*))?([^?#]*)(.*)", re.DOTALL)
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


def _normalise_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[1], 16))
    return character if re.fullmatch(r"[A-Za-z0-9._~-]", character) else escape[0].upper()


@lru_cache(maxsize=256)
def normalise_context(uri: str) -> str:
    uri = re.sub(r"%([0-9A-Fa-f]{2})", _normalise_escape, uri.strip())
    parts = _URI.fullmatch(uri)
    if not parts:
        return uri
    scheme, user, host, path, rest = parts.groups()
    scheme = scheme.lower()
    if host is None:
        return f"{scheme}:{path}{rest}"
    host = host.lower().removesuffix(_DEFAULT_PORTS.get(scheme, "")).removesuffix(":")
    if "/." in path:
        path = urljoin("http://host/", f".{path}").removeprefix("http://host")
    return f"{scheme}://{user or ''}{host}{path or '/'}{rest}"
