"""Checks an email address, for the roster and the settings alike."""

import re
from contextlib import suppress

from broker.i18n import Text

# RFC 5321's Dot-string and Domain. A quoted or non-ASCII local part is refused, since many servers refuse it too.
_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_LOCAL_PART = re.compile(rf"{_ATOM}(?:\.{_ATOM})*")
_DOMAIN = re.compile(rf"(?:{_LABEL}\.)+(?!\d+$){_LABEL}|localhost")


def normal_address(written: str) -> str:
    """Returns the address with its domain in lower-case ASCII. Raises ValueError if it is none."""
    local_part, _, domain = written.rpartition("@")
    with suppress(UnicodeError):
        domain = domain.lower().encode("idna").decode()
    # A mail program would decode "=?" as an encoded word, and so show another address.
    valid = len(local_part) <= 64 and _LOCAL_PART.fullmatch(local_part) and "=?" not in local_part
    if not valid or len(written) > 254 or not _DOMAIN.fullmatch(domain):
        raise ValueError(Text("cell.not_an_email_address"))
    return f"{local_part}@{domain}"
