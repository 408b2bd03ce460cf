"""An event as a confined user sees it: with the sums of their own schools, and no figure of the whole portfolio."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from broker.i18n import Text
from broker.ops.api.context import ApiContext
from broker.ops.api.decisions import PlanView
from broker.ops.api.models import Load
from broker.policy.metering.event_load import Floats, Grid
from broker.policy.settlement.delivery import Outcome, Row
from broker.policy.site import SiteId
from broker.store.records.events import EventRecord, Plan

TAKING_PART = (Outcome.TOOK_PART, Outcome.NO_ANSWER)


async def own_rows(api: ApiContext, record: EventRecord) -> list[Row]:
    """The settlement's rows for the caller's schools."""
    return list((await api.store.settlements.rows(record.key).many(list(await api.directory.sites()))).values())


def own_plan(plan: Plan, rows: Sequence[Row]) -> PlanView:
    """The plan for a confined user.

    The decision's own words are left out, since they give the portfolio's kW and may name any school.
    """
    reason = Text("event.accepted") if plan.opt_in else Text("event.not_accepted")
    own = replace(
        plan,
        reason=reason,
        warnings=(),
        target_kw=None,
        committed_kw=None,
        shortfall_kw=0,
        schools=sum(row.outcome in TAKING_PART for row in rows),
    )
    return PlanView.model_validate(own)


async def load_of(api: ApiContext, site_ids: Sequence[SiteId], grid: Grid) -> Load:
    """The metered load of some schools together."""
    load_kw = await api.store.telemetry.load_kw(site_ids, grid)
    coverage = np.isfinite(load_kw).sum(axis=0) / max(len(site_ids), 1)
    return summed_load(api, grid, np.nansum(load_kw, axis=0), coverage)


def summed_load(api: ApiContext, grid: Grid, load_kw: Floats, coverage: Floats) -> Load:
    """Returns a curve of summed load.

    Leaves out a step whose readings are still coming in, since their sum would look like a fall in load.
    """
    settled = np.arange(1, grid.slots + 1) <= grid.position(api.now - api.settings.telemetry.grace)
    known = (coverage > 0) & (settled | (coverage >= coverage.max(initial=0)))
    load = Load.measured(grid, np.where(known, load_kw, np.nan).tolist())
    return load.model_copy(update={"coverage": coverage.round(4).tolist()})
