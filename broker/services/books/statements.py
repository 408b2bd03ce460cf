"""Reads the statements of closed periods."""

from collections.abc import Mapping, Sequence
from statistics import mode

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Language, Text
from broker.policy.settlement.periods import ClosedPeriod, PeriodIndex
from broker.policy.settlement.statement import SchoolStatement, statement_of
from broker.policy.site import SiteId
from broker.services.books.adjustments import adjustments_to
from broker.services.notices.posting import language_of
from broker.services.threads import in_thread_if_large
from broker.store import Store


def closed_periods(index: PeriodIndex, name: str, program_id: str | None = None) -> list[ClosedPeriod]:
    """The closed periods of that name: one programme's, or every programme's. Raises BrokerError if there is none."""
    among = [each for each in index.closed if program_id in (None, each.program)]
    if not (found := [each for each in among if each.name == name]):
        names = sorted({each.name for each in among}) or Text("input.none")
        raise BrokerError(Text("period.not_closed", period=name, closed=names))
    return found


async def of_period(
    store: Store, index: PeriodIndex, period: ClosedPeriod, site_ids: Sequence[SiteId] | None = None
) -> list[SchoolStatement]:
    """The statements of those schools, or of all, in order of ID."""
    accounts = await store.periods.accounts(period).some(site_ids)
    paid = await store.periods.adjustments(period).some(site_ids)
    later = await adjustments_to(store, index, period, site_ids)
    periods = index.by_name(period.program)
    made = (
        statement_of(period, site_id, accounts[site_id], paid.get(site_id, ()), later.get(site_id, ()), periods)
        for site_id in sorted(accounts)
    )
    return await in_thread_if_large(len(accounts), lambda: list(filter(None, made)))


async def of_school(store: Store, site_id: SiteId) -> list[SchoolStatement]:
    """One school's statements, the last closed first. They hold nothing of any other school."""
    index = await store.periods.index()
    return [each for period in reversed(index.closed) for each in await of_period(store, index, period, [site_id])]


async def languages_of(context: Context, statements: Sequence[SchoolStatement]) -> dict[SiteId, Language]:
    """The language that each of their schools reads now."""
    sites = await context.store.sites.table.many([each.site_id for each in statements])
    return {site.id: language_of(site, context.settings.notify) for site in sites.values()}


def common_language(statements: Sequence[SchoolStatement], languages: Mapping[SiteId, Language]) -> Language:
    """The language that most of their schools read."""
    return mode(languages[each.site_id] for each in statements)
