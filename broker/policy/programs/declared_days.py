"""Days that an operator has declared while the broker runs: a typhoon's closure, or an added school day."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Literal

EVERYONE = ""
"""Stands for all schools where a group is expected."""

DayKind = Literal["closed", "open"]


@dataclass(frozen=True, slots=True)
class DeclaredDay:
    day: date
    group: str
    kind: DayKind
    note: str = ""


class DeclaredDays:
    def __init__(self, days: Iterable[DeclaredDay] = ()) -> None:
        self._by_day: dict[date, dict[str, DeclaredDay]] = {}
        for each in sorted(days, key=lambda each: (each.day, each.group)):
            self._by_day.setdefault(each.day, {})[each.group] = each

    def __iter__(self) -> Iterator[DeclaredDay]:
        """By date, then by group."""
        return (each for groups in self._by_day.values() for each in groups.values())

    def groups_on(self, day: date) -> Iterable[str]:
        """The groups for which something is declared."""
        return self._by_day.get(day, ())

    def kind_of(self, day: date, group: str) -> DayKind | None:
        """What is declared for a group or for everyone. A closure outweighs an added day."""
        declared = self._by_day.get(day, {})
        kinds = {declared[name].kind for name in (group, EVERYONE) if name in declared}
        return "closed" if "closed" in kinds else "open" if kinds else None


@dataclass(frozen=True, slots=True)
class ClosedGroups:
    """The groups whose schools are closed: test one with `in`. It is false if none is."""

    by_default: bool = False
    exceptions: frozenset[str] = frozenset()

    def __contains__(self, group: str) -> bool:
        return self.by_default != (group in self.exceptions)

    def __bool__(self) -> bool:
        return self.by_default or bool(self.exceptions)


NO_DAYS = DeclaredDays()
NO_GROUPS = ClosedGroups()
