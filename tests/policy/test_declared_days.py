"""Declared days, laid over a programme's own calendar."""

from datetime import date

import pytest

from broker.policy.programs.declared_days import EVERYONE, DeclaredDay, DeclaredDays
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program

FRIDAY, SATURDAY = date(2027, 6, 11), date(2027, 6, 12)
GROUPS = ("north", "south", "")


@pytest.mark.parametrize(
    ("day", "declared", "closed"),
    [
        (FRIDAY, {}, ()),
        (FRIDAY, {EVERYONE: "closed"}, GROUPS),
        (FRIDAY, {"north": "closed"}, ("north",)),
        (FRIDAY, {EVERYONE: "closed", "north": "open"}, GROUPS),
        (SATURDAY, {}, GROUPS),
        (SATURDAY, {EVERYONE: "open"}, ()),
        (SATURDAY, {"north": "open"}, ("south", "")),
        (SATURDAY, {EVERYONE: "open", "north": "closed"}, ("north",)),
    ],
)
def test_a_closure_outweighs_an_added_day_which_outweighs_the_policy_even_after_a_reload(day, declared, closed):
    written = [Program(id="shed", strategy="split", school_days={})]
    programs = Programs(written)
    programs.declare(DeclaredDays(DeclaredDay(day, group, kind) for group, kind in declared.items()))
    programs.replace(Programs(written))
    program = programs["shed"]
    assert tuple(group for group in GROUPS if group in program.closed_groups([day])) == closed
    assert bool(program.why_closed(day)) == (closed == GROUPS)
