"""What a site can do. Code outside a protocol's folder asks this, and never which profile the site speaks."""

from dataclasses import dataclass, replace

from broker.policy.site import Site


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What a site can do."""

    registers: bool
    """If not, being on the roster stands in for a registration."""
    acknowledges: bool
    """It answers each dispatch, so one that goes unanswered is repeated, and in the end given to another site."""
    reports: bool
    """It can be asked for readings."""
    takes_kw: bool
    """If not, it is sent levels."""
    keeps_clock: bool
    """It follows a schedule by itself. If not, it is sent its events again at each step, and when they end."""


BY_PROFILE: dict[str, Capabilities] = {
    "2.0a": Capabilities(registers=False, acknowledges=True, reports=False, takes_kw=False, keeps_clock=False),
    "2.0b": Capabilities(registers=True, acknowledges=True, reports=True, takes_kw=True, keeps_clock=True),
}


def capabilities_of(site: Site, registered_profile: str | None = None) -> Capabilities:
    """Returns what the site can do in the profile that it registered with, or else in the roster's."""
    capabilities = BY_PROFILE[registered_profile or site.profile]
    return replace(capabilities, takes_kw=False) if site.signals == "simple" else capabilities
