"""The SIMPLE level that stands for a signal value at a 2.0a school."""

from broker.policy.event import meaning_of
from broker.policy.programs.program import Program
from broker.policy.site import Site

_BY_SHARE = {0.0: 1, 0.5: 2, 0.9: 3}
_MODERATE = 1


def simple_level(program: Program, site: Site, value: float, signal_type: str, baseline_kw: float | None = None) -> int:
    """0 to 3, by `simple_levels`. In a split its thresholds are fractions of the school's capacity."""
    levels = program.simple_levels
    if program.strategy == "split":
        shed_kw = meaning_of(program, signal_type).shed_kw(value, baseline_kw)
        if shed_kw is None:
            return _MODERATE
        if shed_kw <= 0 or site.capacity_kw <= 0:
            return 0
        value, levels = shed_kw / site.capacity_kw, levels or _BY_SHARE
    elif not levels:
        if program.rotate:
            return _MODERATE if value == program.rotate.off_value else 0
        return int(value) if value in (0, 1, 2, 3) else _MODERATE
    reached = [threshold for threshold in levels if value >= threshold]
    return levels[max(reached)] if reached else 0
