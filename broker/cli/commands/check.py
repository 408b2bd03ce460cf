"""The `check` command: finds what would stop `serve`, and warns of what is legal but suspect."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from broker.cli.options import ConfigFile, FromStore
from broker.cli.output import say, warn
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.policy.programs.program import Program
    from broker.policy.site import Site
    from broker.settings import Settings


_SHORT_TOKEN_CHARACTERS = 16
_SITES_NAMED = 5

T = TypeVar("T")


def check(config: ConfigFile, from_store: FromStore = False) -> None:
    """Validate settings, policies, roster and certificates. Changes nothing."""
    from broker.cli.keys.key_checks import key_warnings
    from broker.cli.roster_source import choose_sites
    from broker.files.configuration import Configuration, digest_of
    from broker.files.policies import idle_keys, load_policies
    from broker.files.settings import ignored_variables, load_settings
    from broker.files.sites.roster import read_roster_file
    from broker.files.text import read_file

    # Each part is loaded by itself, so that one run lists the faults of all.
    errors: list[str] = []

    def attempt(load: Callable[[], T]) -> T | None:
        try:
            return load()
        except BrokerError as error:
            errors.append(error.text)
            return None

    settings = load_settings(config)
    policies = attempt(lambda: load_policies(settings.policies, config.absolute().parent))
    warnings = [*ignored_variables(), *idle_keys(policies or ()), *_suspect_settings(settings)]
    warnings += _suspect_notify(settings)
    warnings += _unnamed_signals(policies or ())
    warnings += _unnamed_baselines(policies or ())
    source = str(settings.sites)
    data = attempt(partial(read_file, settings.sites)) if settings.sites else None
    file = None if data is None else attempt(partial(read_roster_file, data, source, programs=policies))
    sites: Sequence[Site] | None = None
    if file:
        sites = file.sites
        warnings += file.ignored.warnings(source)
    if policies and not errors:
        configuration = Configuration(settings, policies, file.sites if file else None, digest_of(data or b""))
        if chosen := attempt(partial(choose_sites, configuration, from_store)):
            sites = chosen.sites
            warnings += chosen.warnings
            errors += filter(None, [chosen.conflict])
    if sites is not None:
        warnings += _suspect_sites(settings, sites, Text("check.the_store") if from_store else source)
        warnings += _suspect_caps(policies or (), sites)
        warnings += _lost_in_translation(policies or (), sites)
    for name, section in settings.sections():
        warnings += attempt(partial(key_warnings, name, section)) or []

    for warning in warnings:
        warn(warning)
    if errors:
        raise BrokerError(Text("input.lines", lines=errors))
    roster_summary = Text("result.no_roster") if sites is None else Text("result.sites", count=len(sites))
    say(Text("result.valid", file=str(config), roster=roster_summary, programs=policies.ids if policies else ()))


def _suspect_settings(settings: Settings) -> Iterator[str]:
    downstream, ops = settings.downstream, settings.ops
    if downstream.insecure:
        yield Text("check.insecure_downstream")
    if settings.upstream is None:
        yield Text("check.no_upstream")
    elif settings.upstream.insecure:
        yield Text("check.insecure_upstream")
    if downstream.offline_after < 2 * downstream.poll_every:
        yield Text("check.offline_too_soon")
    if downstream.listen == ops.listen and ops.listen.port:
        yield Text("check.same_address", address=str(ops.listen))
    if (
        downstream.openadr3
        and (address := downstream.openadr3.listen).port
        and address in (downstream.listen, ops.listen)
    ):
        yield Text("check.openadr3_address", address=str(address))
    tokens = {"token": ops.token, "read_only_token": ops.read_only_token}
    if not any(tokens.values()):
        yield Text("check.no_token")
    elif ops.token == ops.read_only_token:
        yield Text("check.same_tokens")
    for name, token in tokens.items():
        if token and len(token) < _SHORT_TOKEN_CHARACTERS:
            yield Text("check.short_token", setting=name, least=_SHORT_TOKEN_CHARACTERS)


def _suspect_notify(settings: Settings) -> Iterator[str]:
    from broker.settings.notify import INBOX
    from broker.transport.apprise_client import is_known

    notify = settings.notify
    if notify.email and notify.email.is_inbox:
        yield Text("check.mail_to_inbox")
    if notify.email and not notify.public_url:
        yield Text("check.no_public_url")
    if notify.email and notify.email.ca and not notify.email.ca.is_file():
        yield Text("check.no_mail_ca", file=str(notify.email.ca))
    for number, secret in enumerate(notify.operators, start=1):
        if (url := secret.get_secret_value()) != INBOX and not is_known(url):
            yield Text("check.unknown_channel", number=number)


def _suspect_caps(programs: Iterable[Program], sites: Sequence[Site]) -> Iterator[str]:
    from broker.files.sites.columns import heading_key

    for program in programs:
        for group in sorted(program.group_caps_kw.keys() - {site.group for site in sites}):
            yield Text("check.empty_group", program=program.id, group=group)
        capped = {heading_key(group): group for group in program.group_caps_kw}
        for group in sorted({site.group for site in sites if site.program == program.id} - set(program.group_caps_kw)):
            if near := capped.get(heading_key(group)):
                yield Text("check.similar_groups", program=program.id, capped=near, group=group)


def _lost_in_translation(programs: Iterable[Program], sites: Sequence[Site]) -> Iterator[str]:
    from broker.oadr3.mapping.school_event import standing_losses

    for program in programs:
        profiles = {site.profile for site in sites if site.program == program.id and site.signals != "simple"}
        for loss in standing_losses(program, profiles):
            yield Text("check.loss", program=program.id, loss=loss)


def _unnamed_signals(programs: Iterable[Program]) -> Iterator[str]:
    for program in programs:
        if program.strategy != "split" and not program.signal:
            yield Text("check.no_signal", program=program.id)


def _unnamed_baselines(programs: Iterable[Program]) -> Iterator[str]:
    for program in programs:
        if not program.baseline.method and program.baseline.adjustment:
            yield Text("baseline.no_method_adjusted", program=program.id)
        elif not program.baseline.method:
            yield Text("baseline.no_method", program=program.id)


def _suspect_sites(settings: Settings, sites: Sequence[Site], source: str) -> Iterator[str]:
    from broker.policy.capabilities import capabilities_of

    downstream = settings.downstream
    mail = settings.notify.email
    active = [site for site in sites if not site.retired]
    if not active:
        yield Text("check.no_active_site", source=source)
    doubts: dict[str, Callable[[Site], object]] = {
        Text("check.no_credential"): lambda site: downstream.tls and _lacks_certificate(site),
        Text("credentials.no_listener"): lambda site: capabilities_of(site).uses_tokens and not downstream.openadr3,
        Text("check.manual_without_mail"): lambda site: not (capabilities_of(site).automated or (mail and site.email)),
        Text("check.xmpp_not_set"): lambda site: site.xmpp_addresses and not downstream.xmpp,
        Text("check.plain_push_url"): lambda site: downstream.tls and site.push_url.lower().startswith("http:"),
        Text("check.no_capacity"): lambda site: site.capacity_kw == 0,
    }
    for doubt, applies in doubts.items():
        if ids := [site.id for site in active if applies(site)]:
            more = len(ids) - _SITES_NAMED
            named = Text("input.and_more", items=ids[:_SITES_NAMED], more=more) if more > 0 else ids
            yield Text("check.sites", source=source, sites=named, problem=doubt)


def _lacks_certificate(site: Site) -> bool:
    from broker.policy.capabilities import capabilities_of

    capabilities = capabilities_of(site)
    return capabilities.automated and not (capabilities.uses_tokens or site.fingerprints or site.xmpp_addresses)
