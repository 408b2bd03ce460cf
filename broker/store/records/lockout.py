"""Finds a roster whose empty column of credentials would lock schools out, as a sheet made without them does."""

from collections.abc import Sequence

from broker.i18n import Text
from broker.policy.site import Site

LOCKOUT_SCHOOLS = 5
"""Fewer are taken as meant."""

_COLUMNS = {"fingerprint": "fingerprints", "xmpp_address": "xmpp_addresses"}
_LABELS = {"fingerprint": Text("column.fingerprint"), "xmpp_address": Text("column.xmpp_address")}


def lockouts(listed: Sequence[Site], pairs: Sequence[tuple[Site | None, Site]]) -> dict[str, Text]:
    """What each wholly empty column would do, by its name. `listed` is the file, and `pairs` the changes it makes."""
    found = {}
    for column, attribute in _COLUMNS.items():
        if any(getattr(site, attribute) for site in listed if not site.retired):
            continue
        ids = [after.id for before, after in pairs if before and _is_locked_out(before, after, attribute)]
        if len(ids) >= LOCKOUT_SCHOOLS:
            found[column] = Text("roster.lockout", column=_LABELS[column], count=len(ids), sites=ids[:3])
    return found


def _is_locked_out(before: Site, after: Site, attribute: str) -> bool:
    """A school that is given a new credential is moving to it. One that merely has another may never use that."""
    loses = getattr(before, attribute) and not getattr(after, attribute)
    return bool(loses) and not before.retired and not after.retired and _credentials(after) <= _credentials(before)


def _credentials(site: Site) -> set[str]:
    return {credential for attribute in _COLUMNS.values() for credential in getattr(site, attribute)}
