"""Finds the programme that a roster cell means."""

from broker.files.sites.columns import heading_key
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.site import ProgramId


def programs_called(written: str, programs: Programs) -> list[ProgramId]:
    """The programmes that go by a word: as their ID, else as their ID in another case, else as a name or mrid."""
    if written in programs:
        return [ProgramId(written)]
    # Spreadsheets capitalise words unasked.
    if alike := [each for each in programs.ids if each.casefold() == written.casefold()]:
        return alike
    return [program.id for program in programs if _key(written) in map(_key, _names(program))]


def _names(program: Program) -> list[str]:
    return [name for name in (*program.name.values(), *program.aliases, program.match.mrid) if name]


def _key(name: str) -> str:
    """A name without its suffixes. Taipower writes one plan as 溫度控制, 溫度控制型 and 溫度控制型方案."""
    return heading_key(name).removesuffix("方案").removesuffix("型") or name
