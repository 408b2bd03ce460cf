"""The `plan` command: a dry run of one message."""

import asyncio
import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from msgspec import structs

from broker.cli.commands.decode import is_json, read_bytes, read_json, read_xml
from broker.cli.commands.forecast import figures_of
from broker.cli.options import ConfigFile, FromStore
from broker.cli.output import worded
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.rejection import Rejected

if TYPE_CHECKING:
    from broker.files.configuration import Configuration
    from broker.policy.event import Event
    from broker.policy.events.full_event import FullEvent
    from broker.policy.programs.program import Program
    from broker.policy.site import SiteId
    from broker.policy.state import SiteState

_STORE_TIMEOUT_S = 20


def plan(
    config: ConfigFile,
    event_file: Annotated[
        Path, typer.Argument(metavar="EVENT.xml", help="An oadrDistributeEvent, or OpenADR 3 events in JSON.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
    from_store: FromStore = False,
    program: Annotated[
        str | None, typer.Option("--program", metavar="NAME", help="The programName of OpenADR 3 events.")
    ] = None,
) -> None:
    """Show what each site would get, as if now were the event's creation time. Needs no server."""
    from broker.cli.roster_source import sites_to_use
    from broker.files.configuration import load_configuration
    from broker.policy.state import SiteState

    configuration = load_configuration(config)
    if (sites := sites_to_use(configuration, from_store)) is None:
        raise BrokerError(Text("command.no_roster", file=str(config)))
    body, states = read_bytes(event_file), {site.id: SiteState(site) for site in sites}
    if is_json(event_file, body):
        events = _plan_json(configuration, event_file, body, states, program)
    else:
        events = _plan_xml(configuration, event_file, body, states)
    if as_json:
        print(json.dumps({"events": events}, indent=2, ensure_ascii=False))
    else:
        _print_tables(events, {site.id: site.name for site in sites})


def _plan_xml(
    configuration: "Configuration", file: Path, body: bytes, states: dict["SiteId", "SiteState"]
) -> list[dict[str, Any]]:
    from broker.oadr2 import wire
    from broker.oadr2.mapping.event import from_wire

    decoded = read_xml(file, body, configuration.settings.strict)
    if not isinstance(decoded.message, wire.DistributeEvent):
        raise BrokerError(Text("command.not_an_event", file=str(file), message=wire.name_of(decoded.message)))
    events = [_planned(configuration, from_wire(event), states) for event in decoded.message.events]
    return events + [_entry(bad.event_id, None, False, bad.reason) for bad in decoded.unreadable_events]


def _plan_json(
    configuration: "Configuration", file: Path, body: bytes, states: dict["SiteId", "SiteState"], name: str | None
) -> list[dict[str, Any]]:
    from broker.clock import Clock
    from broker.oadr2.mapping.event import check_writable
    from broker.oadr3.mapping import utility_event
    from broker.oadr3.mapping.relay import relayable

    decoded = read_json(file, body, configuration.settings.strict)
    sources = utility_event.events_in(decoded, name, Clock().now())
    if decoded.objects and not sources and not decoded.unreadable:
        raise BrokerError(Text("command.no_json_event", file=str(file)))
    events = []
    for source in sources:
        program = None
        try:
            if source.asks_only_for_reports or utility_event.is_cancelled(source.event):
                reason = Text("result.only_reports") if source.asks_only_for_reports else Text("result.cancelled")
                events.append(_entry(source.id, None, True, reason))
                continue
            program = utility_event.program_of(source, configuration.programs)
            event = relayable(utility_event.read_event(source, program, source.first_seen), program, [check_writable])
            events.append(_planned(configuration, event, states))
        except Rejected as error:
            events.append(_entry(source.id, program.id if program else None, False, _refusal(error)))
    return events + [
        _entry(bad.id or f"item {bad.index + 1}", None, False, bad.error.text) for bad in decoded.unreadable
    ]


def _planned(configuration: "Configuration", event: "FullEvent", states: dict["SiteId", "SiteState"]) -> dict[str, Any]:
    """Updates the histories in `states`, so that the limits hold across the events of one file."""
    from broker.oadr3.mapping.school_event import losses_of
    from broker.policy.capabilities import capabilities_of
    from broker.policy.decide import decide
    from broker.policy.dispatching.history import record_dispatch
    from broker.policy.event import EventKey
    from broker.policy.events.full_event import EventStatus
    from broker.policy.events.main_signal import for_policy, main_signal
    from broker.policy.events.matching import program_for
    from broker.policy.events.normalise import normalise
    from broker.policy.events.site_event import site_event

    upstream, program, now = configuration.settings.upstream, None, event.created_at
    try:
        program = program_for(event, configuration.programs, upstream, upstream.ven_id if upstream else None)
        template, _ = normalise(event, program, configuration.settings.strict)
        asked = for_policy(template, program, EventKey(event.event_id), 0, now)
    except Rejected as error:
        return _entry(event.event_id, program.id if program else None, False, _refusal(error))
    asked = replace(asked, cancelled=event.status is EventStatus.CANCELLED)
    members = [state for state in states.values() if state.site.program == program.id]
    decision = decide(asked, program, members, now)
    entry = _entry(event.event_id, program.id, decision.opt_in, decision.reason)
    entry["warnings"] = [finding.reason for finding in decision.warnings]
    if decision.opt_in and not (asked.cancelled or asked.test):
        entry["forecast"] = _forecast(configuration, asked, program, members)
    profiles = {state.site.profile for state in states.values() if state.site.program == program.id}
    entry["losses"] = losses_of(template, program, profiles)
    entry["excluded"] = [
        {"site_id": site_id, "reason": decision.exclusions[site_id].text}
        for site_id in states
        if site_id in decision.exclusions
    ]
    for dispatch in decision.dispatches:
        state = states[dispatch.site_id]
        states[dispatch.site_id] = structs.replace(
            state, history=record_dispatch(state.history, asked, program, dispatch)
        )
        levels_only = not capabilities_of(state.site).takes_kw
        sent = site_event(template, program, state.site, asked.key, dispatch, now, levels_only=levels_only)
        signal = sent.signals[0] if levels_only else main_signal(sent, program)
        values = [interval.value for interval in signal.intervals]
        entry["dispatches"].append({"site_id": state.site.id, "name": state.site.name, "values": values})
    return entry


def _forecast(
    configuration: "Configuration", event: "Event", program: "Program", sites: list["SiteState"]
) -> dict[str, Any]:
    """From the stored readings and results, or from the roster alone if there is no store that can be read."""
    from broker import store as stores
    from broker.cli.roster_source import may_have_store
    from broker.cli.store_access import reachable
    from broker.policy.forecast.deliverable import Forecaster
    from broker.policy.forecast.event_forecast import EventForecast, forecast_event
    from broker.services.forecasts import ForecastMaker

    settings, now = configuration.settings, event.created
    step = settings.telemetry.interval

    async def from_store() -> EventForecast:
        async with reachable(settings) as redis, asyncio.timeout(_STORE_TIMEOUT_S), stores.connect(redis) as store:
            return await (await ForecastMaker.open(store, program, sites, step, now)).event(event)

    made = None
    if may_have_store(settings):
        with contextlib.suppress(BrokerError, TimeoutError):  # The choice of the roster has already warned of it.
            made = asyncio.run(from_store())
    made = made or forecast_event(event, program, Forecaster(program, sites, (), step, now), None, now)
    return {**figures_of(made.forecast), "warning": made.warning}


def _refusal(error: Rejected) -> Text:
    return Text("result.refused", status=error.cause.number, reason=error.text)


def _entry(event_id: str, program: str | None, opt_in: bool, reason: str) -> dict[str, Any]:
    opt = "optIn" if opt_in else "optOut"
    return {
        "event_id": event_id,
        "program": program,
        "opt": opt,
        "reason": reason,
        "warnings": [],
        "forecast": None,
        "losses": [],
        "dispatches": [],
        "excluded": [],
    }


def _print_tables(events: list[dict[str, Any]], names: dict[str, str]) -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    if not events:
        console.print(worded(Text("result.no_events")))
    for event in events:
        for line in _lines(event):
            console.print(worded(line))
        table = Table(*map(worded, (Text("table.site"), Text("table.name"), Text("table.gets"))))
        for each in event["dispatches"]:
            table.add_row(each["site_id"], each["name"], ", ".join(f"{value:.12g}" for value in each["values"]))
        for each in event["excluded"]:
            table.add_row(each["site_id"], names[each["site_id"]], worded(Text("table.nothing", reason=each["reason"])))
        if table.row_count:
            console.print(table)


def _lines(event: dict[str, Any]) -> Iterator[Text]:
    """What is said of an event above its table."""
    program = event["program"] or Text("result.no_program")
    yield Text("result.event", event=event["event_id"], program=program, opt=event["opt"], reason=event["reason"])
    yield from (Text("result.warning", warning=warning) for warning in event["warnings"])
    if made := event["forecast"]:
        forecast = Text("result.forecast", expected_kw=made["expected_kw"], firm_kw=made["firm_kw"])
        yield Text("result.flying_blind", forecast=forecast) if made["flying_blind"] else forecast
        if made["warning"]:
            yield Text("result.warning", warning=made["warning"])
    yield from (Text("result.lost", loss=loss) for loss in event["losses"])
