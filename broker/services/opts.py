"""Records and cancels opt schedules: a site's own, and the operator's for a site or a programme."""

from dataclasses import dataclass
from typing import Any

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.dispatching import opts
from broker.policy.site import ProgramId, Site
from broker.policy.timeline import Window
from broker.services.ids import new_id
from broker.store import Store, Transaction
from broker.store.redis.table import Table

_MOST_CHARACTERS = 100_000
_MOST_PAST = 200


class OptLimitReached(BrokerError):
    """The schedule would pass a limit, which the text names."""


class DuplicateOptOut(BrokerError):
    """An opt-out for the same time is in force."""


@dataclass(frozen=True, slots=True)
class OptScope:
    """One list of schedules: who keeps it, and for whom."""

    table: Table[Any, opts.Opts]
    subject: str
    """The ID of the site or the programme."""
    program: ProgramId

    @classmethod
    def own(cls, store: Store, site: Site) -> "OptScope":
        return cls(store.opts.of_sites, site.id, site.program)

    @classmethod
    def for_site(cls, store: Store, site: Site) -> "OptScope":
        return cls(store.opts.for_sites, site.id, site.program)

    @classmethod
    def for_program(cls, store: Store, program: ProgramId) -> "OptScope":
        return cls(store.opts.for_programs, program, program)

    async def read(self, tx: Transaction | None = None) -> opts.Opts:
        return await self.table.get(self.subject, tx) or ()


async def replace_schedule(context: Context, tx: Transaction, site: Site, schedule: opts.OptSchedule) -> None:
    """Stores a site's own schedule in place of its earlier ones of that type. Raises OptLimitReached."""
    store = context.store
    limits = context.settings.limits
    scope = OptScope.own(store, site)
    after = opts.replace(await scope.read(tx), schedule)
    in_force = [each for each in after if not each.lapsed]
    if len({(each.opt_id, each.resources, each.market_context) for each in in_force}) > limits.opt_schedules:
        raise OptLimitReached(Text("opt.too_many_schedules", most=limits.opt_schedules))
    if sum(len(each.windows) for each in in_force) > limits.opt_windows:
        raise OptLimitReached(Text("opt.too_many_windows", most=limits.opt_windows))
    if sum(len(name) for each in in_force for name in (each.market_context, *each.resources)) > _MOST_CHARACTERS:
        raise OptLimitReached(Text("opt.too_many_characters", most=_MOST_CHARACTERS))
    other_ids = [opt_id for opt_id in await store.opts.ids.get(site.id) or () if opt_id != schedule.opt_id]
    store.opts.ids.put(tx, site.id, (*other_ids, schedule.opt_id)[-limits.opt_schedules :])
    _save(context, tx, scope, after)


async def add_opt_out(
    context: Context, tx: Transaction, scope: OptScope, window: Window, *, id_kind: str = "opt"
) -> opts.OptSchedule:
    """Stores an opt-out beside those in force, and returns it. Raises DuplicateOptOut or OptLimitReached."""
    now = context.clock.now()
    new = opts.OptSchedule(new_id(id_kind), False, (window,), now)
    before = await scope.read(tx)
    in_force = [each for each in before if not each.lapsed and each.windows[-1].end > now]
    if any(each.windows == new.windows for each in in_force):
        raise DuplicateOptOut(Text("opt_out.duplicate"))
    if len(in_force) >= (most := context.settings.limits.opt_schedules):
        raise OptLimitReached(Text("opt_out.too_many", most=most))
    past = [each for each in before if each not in in_force and each.windows[-1].end > now - opts.KEEP_PAST]
    _save(context, tx, scope, (*past[-_MOST_PAST:], *in_force, new))
    return new


async def cancel(context: Context, tx: Transaction, scope: OptScope, opt_id: str) -> bool:
    """Ends a schedule from now on. Returns whether one with that ID was in force."""
    after = opts.cancel(await scope.read(tx), opt_id, context.clock.now())
    if after is not None:
        _save(context, tx, scope, after)
    return after is not None


async def was_used(context: Context, site: Site, opt_id: str) -> bool:
    """Returns whether the site has lately had a schedule with this ID, in force or not."""
    return opt_id in (await context.store.opts.ids.get(site.id) or ())


def _save(context: Context, tx: Transaction, scope: OptScope, schedules: opts.Opts) -> None:
    scope.table.put(tx, scope.subject, schedules)
    context.store.opts.changed(tx, scope.program, context.clock.now())
