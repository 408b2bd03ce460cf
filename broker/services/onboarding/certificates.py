"""Issues a school's certificate, for the `certs` commands and the console alike."""

from datetime import timedelta
from urllib.parse import urlsplit

from broker import certificates
from broker.certificates import Identity, KeyType
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.site import Site
from broker.settings import Xmpp


def issue_certificate(
    authority: Identity, site: Site, own_xmpp: Xmpp | None, key_type: KeyType, valid_for: timedelta
) -> Identity:
    address = site.xmpp_addresses[0] if site.xmpp_addresses else None
    # The XMPP server takes the name as the user (rule 515). With a space in it, it is nobody's.
    name = address.partition("@")[0] if address else f"school {site.id}"
    if own_xmpp and name == own_xmpp.jid.partition("@")[0].lower():
        raise BrokerError(Text("keys.own_address", site=site.id, address=str(address)))
    host = urlsplit(site.push_url).hostname
    return certificates.issue(
        authority,
        certificates.common_name(name),
        key_type=key_type,
        hosts=[host] if host else (),
        xmpp_address=address,
        valid_for=valid_for,
    )
