"""The programmes of the policy, and where each stands in its season."""

from collections.abc import Mapping, Sequence
from datetime import timedelta

from fastapi import APIRouter

from broker.i18n import Language
from broker.ops.api import drafting
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage
from broker.ops.fleet_status import activations
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.policy.event import Meaning, meaning_of
from broker.policy.programs.program import Program
from broker.policy.programs.season import ActivationCount, why_plan_locked
from broker.services import local_events

router = APIRouter(tags=["programs"])


class SignalRange(ApiModel):
    unit: str
    min: float | None
    max: float | None
    values: Sequence[float] | None
    """The only values allowed, if the policy lists them."""


class ProgramView(ApiModel):
    program: str
    name: Mapping[Language, str]
    """Its name in each language for which the policy gives one."""
    strategy: str
    timezone: str
    signal: drafting.SignalChoice
    """What a local event sends by default."""
    range: SignalRange | None
    """The values that the signal may take, if the policy says."""
    meaning: Meaning
    """What the signal's values mean."""
    hours: str | None
    notice: timedelta | None
    longest_event: timedelta | None
    hours_per_period: float | None
    rate_per_kwh: float | None
    currency: str | None
    closed_today: str | None
    """Why it has no events today."""
    closed_today_text: LocalizedText | None
    plan_locked: bool
    opt_outs_reach_utility: bool
    """OpenADR 3 has no message for them."""
    progress: ActivationCount
    periods: Sequence[str]
    """The periods that have had events or are closed, and the present one; latest first."""


@router.get("/programs")
@allow(confined=True)
async def list_programs(api: Api, paging: Paged) -> ResultPage[ProgramView]:
    return paging.page([await _view(api, each) for each in paging.cut(list(api.programs))], len(api.programs))


async def _view(api: ApiContext, program: Program) -> ProgramView:
    signal = (await local_events.defaults(api.context, program)).signal
    rule = program.signal
    today = program.day_of(api.now)
    closed = program.why_closed(today)
    begun = await api.store.events.starting(until=api.now)
    days = [today, *(each.event.window.first_day(program.zone) for each in begun[::-1] if each.program == program.id)]
    books = (await api.store.periods.index()).closed
    starts = {each.name: each.window.start for each in books if each.program == program.id}
    starts |= {period.name: period.window.start for period in map(program.period_of, days)}
    return ProgramView(
        program=program.id,
        name=program.name,
        strategy=program.strategy,
        timezone=program.timezone,
        signal=drafting.SignalChoice.model_validate(signal, from_attributes=True),
        range=SignalRange(unit=rule.unit, min=rule.min, max=rule.max, values=rule.values) if rule else None,
        meaning=meaning_of(program, signal.type),
        hours=str(program.hours) if program.hours else None,
        notice=program.notice,
        longest_event=program.longest_event,
        hours_per_period=program.hours_per_period,
        rate_per_kwh=program.rate_per_kwh,
        currency=program.currency,
        closed_today=closed,
        closed_today_text=LocalizedText.of(closed) if closed else None,
        plan_locked=bool(why_plan_locked(program, today)),
        opt_outs_reach_utility=not api.settings.upstream or api.settings.upstream.protocol == "2.0b",
        progress=await activations(api.context, program),
        periods=sorted(starts, key=starts.__getitem__, reverse=True),
    )
