"""A school as the roster describes it."""

from dataclasses import dataclass
from datetime import date
from typing import Literal, NewType

SiteId = NewType("SiteId", str)
ProgramId = NewType("ProgramId", str)
SiteProfile = Literal["2.0a", "2.0b", "3.0.1", "3.1", "manual"]
"""The version of OpenADR that a school speaks. A `manual` school speaks none, and is dispatched by notice."""


@dataclass(frozen=True, slots=True)
class Site:
    id: SiteId
    name: str
    ven_id: str
    program: ProgramId
    capacity_kw: float
    """The most that the site agreed to shed."""
    fingerprints: tuple[str, ...] = ()
    """OpenADR fingerprints in upper case with colons; two during a rotation."""
    group: str = ""
    xmpp_addresses: tuple[str, ...] = ()
    """Bare JIDs in lower case."""
    push_url: str = ""
    """The base address that the broker may push to."""
    profile: SiteProfile = "2.0b"
    signatures: Literal["default", "optional", "required"] = "default"
    excluded_dates: tuple[date, ...] = ()
    retired: bool = False
    signals: Literal["as_sent", "simple"] = "as_sent"
    """Whether events reach it with the utility's own signals, or as SIMPLE levels."""
    meter_ids: tuple[str, ...] = ()
    """What the utility's files call its meters. If there are several, they add up."""
    contact: str = ""
    """Who to ask for."""
    email: str = ""
    """Where its notices go: one address, or several with commas between."""
    phone: str = ""
    language: Literal["", "en", "zh-TW"] = ""

    @property
    def email_addresses(self) -> list[str]:
        return self.email.split(", ") if self.email else []
