"""A policy: its programmes, and how an event finds the one that it is for."""

from collections.abc import Collection, Iterable, Iterator
from typing import Literal

from pydantic import Field, ValidationInfo, field_validator

from broker.i18n import Text
from broker.policy.programs.calendar import PolicySection
from broker.policy.programs.declared_days import NO_DAYS, DeclaredDays
from broker.policy.programs.market import normalise_context
from broker.policy.programs.program import Match, Program, ZoneName, stand_in
from broker.policy.site import ProgramId


class Policy(PolicySection):
    timezone: ZoneName
    """The IANA zone of all dates and hours, such as Asia/Taipei."""
    programs: tuple[Program, ...] = Field(min_length=1)
    """One for each contract with the utility."""

    @field_validator("programs")
    @classmethod
    def _share_the_zone(cls, programs: tuple[Program, ...], info: ValidationInfo) -> tuple[Program, ...]:
        Programs(programs)
        zone = {"timezone": info.data.get("timezone", "UTC")}
        return tuple(each if "timezone" in each.model_fields_set else each.model_copy(update=zone) for each in programs)


class Programs:
    """The programmes of all policy files. Raises ValueError when two share an ID or would take the same events.

    A running broker changes it in place, when the policy is reloaded or a day is declared. Each Program stays as it is.
    """

    def __init__(self, programs: Iterable[Program]) -> None:
        self.declared = NO_DAYS
        self.reloads = 0
        self._by_id: dict[str, Program] = {}
        for program in programs:
            if program.id in self._by_id:
                raise ValueError(Text("program.repeated_id", program=program.id))
            for other in self:
                if other.match.takes_the_same_as(program.match):
                    raise ValueError(Text("program.same_match", other=other.id, program=program.id))
            self._by_id[program.id] = program

    def declare(self, declared: DeclaredDays) -> None:
        """Lays the declared days over every programme's calendar."""
        if declared is not self.declared:
            self.declared = declared
            self._by_id = {program.id: program.with_declared(declared) for program in self}

    def replace(self, programs: "Programs") -> None:
        """Takes a reloaded policy's programmes. The declared days stay."""
        self._by_id = {program.id: program.with_declared(self.declared) for program in programs}
        self.reloads += 1

    @property
    def ids(self) -> list[ProgramId]:
        return [program.id for program in self]

    def __iter__(self) -> Iterator[Program]:
        return iter(self._by_id.values())

    def __len__(self) -> int:
        return len(self._by_id)

    def __contains__(self, program_id: object) -> bool:
        return program_id in self._by_id

    def __getitem__(self, program_id: str) -> Program:
        return self._by_id[program_id]

    def get(self, program_id: str) -> Program | None:
        return self._by_id.get(program_id)

    def get_or_first(self, program_id: str | None) -> Program:
        """The programme, or the first if there is no such one. It serves where only a time zone is needed."""
        return self.get(program_id or "") or next(iter(self))

    def get_or_stand_in(self, program_id: str | None, strategy: Literal["split", "relay"]) -> Program:
        """The programme, or if it has left the policy a stand-in with its ID and the policy's time zone."""
        nearest = self.get_or_first(program_id)
        if nearest.id == program_id:
            return nearest
        return stand_in(ProgramId(program_id or "?"), strategy).model_copy(update={"timezone": nearest.timezone})

    def match(self, mrids: Collection[str], market_context: str, group_ids: Collection[str]) -> Program | None:
        """The most specific match: an mrid before a group, a group before a market context."""
        offered = (mrids, group_ids, (normalise_context(market_context),))

        def wanted(program: Program) -> tuple[str | None, ...]:
            return program.match.mrid, program.match.group_id, program.match.market_context

        matching = (
            program
            for program in self
            if all(key is None or key in keys for key, keys in zip(wanted(program), offered, strict=True))
            if not program.match.is_only_by_name
        )
        return max(matching, key=lambda program: [key is not None for key in wanted(program)], default=None)

    def match_name(self, program_name: str, targets: Collection[str]) -> Program | None:
        """The programme of an OpenADR 3 event. Without a `program_name`, one answers to its ID, mrid or context."""

        def is_named(program: Program) -> bool:
            match = program.match
            if match.program_name:
                return program_name == match.program_name
            return program_name in (program.id, match.mrid) or normalise_context(program_name) == match.market_context

        def rank(program: Program) -> tuple[bool, ...]:
            return is_named(program), bool(program.match.program_name), bool(program.match.group_id)

        matching = (
            program
            for program in self
            if is_named(program) or program.match == Match(group_id=program.match.group_id)
            if program.match.group_id in (None, *targets)
        )
        return max(matching, key=rank, default=None)
