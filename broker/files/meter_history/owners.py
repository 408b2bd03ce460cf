"""Settles which school each series of a meter file belongs to."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from broker.files.meter_history.options import HistoryError, ReadOptions
from broker.files.meter_history.parts import Part, SeriesKey
from broker.files.meter_history.schools import NameKind, Naming, SchoolIndex, SchoolMatch, plain
from broker.i18n import Text
from broker.policy.site import SiteId

_NAMED = 10


class Owner(NamedTuple):
    site_id: SiteId
    meter: str | None
    """The key of one of the school's meters in the roster; None for the school as a whole."""


def owners_of(part: Part, schools: SchoolIndex, options: ReadOptions) -> dict[SeriesKey, Owner]:
    """Returns each series' school. An unknown one raises HistoryError, unless the options say to skip it."""
    matches = {key.namings: schools.match(key.namings) for key in part.series}
    if options.site:
        matches = _given_site(part, matches, schools, options.site)
    elif () in matches:
        matches[()] = _match_of_titles(part, schools)
    for namings, match in matches.items():
        if len(match.site_ids) > 1:
            sites = sorted(match.site_ids)[:_NAMED]
            raise HistoryError(
                Text("history.school_in_doubt", file=part.name, name=_shown(namings), sites=sites), "site"
            )
    if unknown := [_shown(namings) for namings, match in matches.items() if not match.site_ids]:
        if len(matches) == 1 and not options.skip_unknown:
            raise HistoryError(Text("history.unknown_school", file=part.name, name=unknown[0]), "site")
        names = unknown[:_NAMED]
        if not options.skip_unknown:
            raise HistoryError(
                Text("history.unknown_schools", file=part.name, count=len(unknown), names=names), "skip_unknown"
            )
        part.notes.append(Text("history.skipped_schools", count=len(unknown), names=names))
    owners = {namings: Owner(min(match.site_ids), match.meter) for namings, match in matches.items() if match.site_ids}
    _refuse_unlisted_meters(part, owners)
    return {key: owners[key.namings] for key in part.series if key.namings in owners}


def _given_site(
    part: Part, matches: dict[tuple[Naming, ...], SchoolMatch], schools: SchoolIndex, site: str
) -> dict[tuple[Naming, ...], SchoolMatch]:
    given = schools.match([Naming(NameKind.SITE_ID, site)])
    if len(given.site_ids) != 1:
        raise HistoryError(Text("history.no_such_site", site=site), "site")
    for namings, match in matches.items():
        if not (given.site_ids <= match.site_ids if match.site_ids else len(matches) == 1):
            raise HistoryError(Text("history.other_site", file=part.name, name=_shown(namings), site=site), "site")
    return {namings: SchoolMatch(given.site_ids, match.meter or given.meter) for namings, match in matches.items()}


def _match_of_titles(part: Part, schools: SchoolIndex) -> SchoolMatch:
    """The school that is named above the header, as in "電號：01234567890", or by the sheet's title."""
    texts = {text for title in part.titles for text in (plain(title), re.split("[:=]", plain(title))[-1])}
    # A short number may be anything, such as a sheet's month.
    match = schools.match(
        [Naming(NameKind.ANY, text) for text in sorted(texts) if not re.fullmatch(r" *\d{1,4}", text)]
    )
    if not match.site_ids:
        raise HistoryError(Text("history.names_no_school", file=part.name), "site")
    return match


def _refuse_unlisted_meters(part: Part, owners: dict[tuple[Naming, ...], Owner]) -> None:
    """Refuses two series of one school: they may add up or repeat each other, and only the roster can say which."""
    shared = {owner for owner, count in Counter(owners.values()).items() if count > 1}
    for owner in shared:
        names = [namings for namings, each in owners.items() if each == owner]
        if part.layout == "school_columns" or _overlap_in_time(part, names):
            shown = [_shown(namings) for namings in names[:_NAMED]]
            raise HistoryError(Text("history.school_twice", file=part.name, site=owner.site_id, names=shown))


def _overlap_in_time(part: Part, names: Iterable[tuple[Naming, ...]]) -> bool:
    seen: set[int] = set()
    for namings in names:
        numbers = (number for key, number in part.series.items() if key.namings == namings)
        stamps = {stamp for number in numbers for stamp in part.spool.read(number)["stamp"].tolist()}
        if not seen.isdisjoint(stamps):
            return True
        seen |= stamps
    return False


def _shown(namings: Iterable[Naming]) -> str:
    return " / ".join(naming.text for naming in namings if naming.text)
