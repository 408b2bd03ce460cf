"""Loads the certificates and keys that the settings name, to find their faults before they are needed."""

import logging
from collections.abc import Collection, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from broker.certificates import read_certificates, read_identity
from broker.errors import BrokerError
from broker.i18n import Text
from broker.oadr2.message_codec import read_signer
from broker.settings import KeyPair, Redis, Section, Settings, Tls, Upstream, UtilitySignatures
from broker.settings.root import ServerKeyPair
from broker.transport.tls import server_context, web_server_context

log = logging.getLogger(__name__)

_NEAR_EXPIRY = timedelta(days=30)


def check_keys(settings: Settings, faces: Collection[str]) -> None:
    """Checks the keys for `serve`, so that a bad one stops it at once, and not each process that would use it."""
    for name, section in settings.sections():
        if name.partition(".")[0] in (*faces, "ops", "redis"):
            for warning in key_warnings(name, section):
                log.warning(warning)


def key_warnings(name: str, section: Section) -> list[str]:
    """Raises BrokerError for what `serve` could not use."""
    try:
        return [Text("input.at", place=name, problem=warning) for warning in _warnings(section)]
    except BrokerError as error:
        raise BrokerError(Text("input.at", place=name, problem=Text.of(error))) from None


def _warnings(section: Section) -> Iterator[str]:
    certificates: list[Path | None] = []
    keys: list[Path | None] = []
    match section:
        case Tls():
            server_context(section)
            certificates, keys = [section.cert, section.second_cert, section.ca], [section.key, section.second_key]
        case ServerKeyPair():
            web_server_context(section)
            certificates, keys = [section.cert], [section.key]
        case KeyPair():
            read_signer(section)
            certificates, keys = [section.cert], [section.key]
        case UtilitySignatures():
            certificates = [section.peer_cert]
        case Upstream():
            certificates = [section.ca]
        case Redis():
            if section.cert and section.key:
                read_identity(section.cert, section.key, section.plain_passphrase)
            if (section.ca or section.cert) and not section.uses_tls:
                yield Text("keys.unused", setting="ca" if section.ca else "cert")
            certificates, keys = [section.ca, section.cert], [section.key]

    now = datetime.now(UTC)
    for path in filter(None, certificates):
        end = min(certificate.not_valid_after_utc for certificate in read_certificates(path))
        if end < now + _NEAR_EXPIRY:
            if end < now:
                yield Text("keys.expired", file=str(path), day=str(end.date()))
            else:
                yield Text("keys.expiring", file=str(path), day=str(end.date()))
    for path in filter(None, keys):
        if path.stat().st_mode & 0o004:
            yield Text("keys.readable", file=str(path))
