"""What a site can do. Code outside a protocol's folder asks this, and never which profile the site speaks."""

from dataclasses import dataclass, replace

from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.site import Site


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What a site can do."""

    registers: bool
    """It registers. If not, being on the roster stands in for a registration."""
    acknowledges: bool
    """It answers each dispatch, so one that goes unanswered is repeated, and in the end given to another site."""
    reports: bool
    """It can be asked for readings."""
    takes_kw: bool
    """It can be sent amounts in kW. If not, it is sent levels."""
    keeps_clock: bool
    """It follows a schedule by itself. If not, it is sent its events again at each step, and when they end."""
    knows_tests: bool = True
    """It can tell a test event from a real one."""
    automated: bool = True
    """A controller carries its dispatches out. If not, a person reads a notice, so its share must hold still."""
    signals: frozenset[tuple[str, str]] | None = None
    """The names and types of the standard signals that it can be sent, if not all."""
    uses_tokens: bool = False
    """It logs in with a client secret, and its first request registers it."""
    gets_status: bool = True
    """Its events say whether they are near or active, so they are sent again when that changes."""

    def can_receive(self, event: Event, program: Program) -> bool:
        """Whether the event's main signal can be put to the site."""
        if self.signals is None or not self.takes_kw or not event.signal_name or event.signal_name.startswith("x-"):
            return True
        signal = event.signal_name, "level" if event.signal_name == "SIMPLE" else event.signal_type
        return signal in self.signals or bool(program.openadr3.schools.payload_type and program.is_own_signal(*signal))


_SIGNALS_OF_3_0 = frozenset(
    {
        ("SIMPLE", "level"),
        ("LOAD_DISPATCH", "setpoint"),
        ("LOAD_DISPATCH", "delta"),
        ("LOAD_CONTROL", "x-loadControlSetpoint"),
        ("ELECTRICITY_PRICE", "price"),
        ("ENERGY_PRICE", "price"),
    }
)
_OFFSETS = {("LOAD_CONTROL", "x-loadControlLevelOffset"), ("LOAD_CONTROL", "x-loadControlPercentOffset")}
_OPENADR_3 = Capabilities(
    registers=False,
    acknowledges=True,
    reports=False,
    takes_kw=True,
    keeps_clock=True,
    knows_tests=False,
    uses_tokens=True,
    gets_status=False,
)


BY_PROFILE: dict[str, Capabilities] = {
    "2.0a": Capabilities(registers=False, acknowledges=True, reports=False, takes_kw=False, keeps_clock=False),
    "2.0b": Capabilities(registers=True, acknowledges=True, reports=True, takes_kw=True, keeps_clock=True),
    "3.0.1": replace(_OPENADR_3, signals=_SIGNALS_OF_3_0),
    "3.1": replace(_OPENADR_3, signals=_SIGNALS_OF_3_0 | _OFFSETS),
    "manual": Capabilities(
        registers=False, acknowledges=False, reports=False, takes_kw=True, keeps_clock=True, automated=False
    ),
}


def capabilities_of(site: Site, registered_profile: str | None = None) -> Capabilities:
    """Returns what the site can do in the profile that it registered with, or else in the roster's."""
    capabilities = BY_PROFILE[registered_profile or site.profile]
    return replace(capabilities, takes_kw=False) if site.signals == "simple" else capabilities
