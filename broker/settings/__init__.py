"""The settings of broker.yaml, as validated values."""

from broker.settings.faces import (
    KeyPair,
    OAuth,
    OpenAdr3Listener,
    Signatures,
    Tls,
    Upstream,
    UtilitySignatures,
    UtilityXmpp,
    Xmpp,
)
from broker.settings.limits import Limits
from broker.settings.root import Settings
from broker.settings.store import Redis, Retention
from broker.settings.values import Address, Section

__all__ = [
    "Address",
    "KeyPair",
    "Limits",
    "OAuth",
    "OpenAdr3Listener",
    "Redis",
    "Retention",
    "Section",
    "Settings",
    "Signatures",
    "Tls",
    "Upstream",
    "UtilitySignatures",
    "UtilityXmpp",
    "Xmpp",
]
