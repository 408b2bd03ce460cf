"""Words the sheet from which a vendor sets a school's equipment up."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from broker import certificates
from broker.certificates import Identity
from broker.context import Context
from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site
from broker.policy.timeline import MINUTE, SECOND
from broker.services.credentials import IssuedSecret
from broker.services.notices.wording import amount, program_name
from broker.services.onboarding.credential import kind_for
from broker.settings import Address
from broker.settings.faces import Downstream

CERTIFICATE, KEY, SECRET, AUTHORITY = "school.crt", "school.key", "client-secret.txt", "ca.crt"

_PATHS = {
    "2.0a": "/OpenADR2/Simple",
    "2.0b": "/OpenADR2/Simple/2.0b",
    "3.0.1": "/openadr3/3.0.1",
    "3.1": "/openadr3/3.1.0",
}


class Fact(NamedTuple):
    label: Text
    value: str


@dataclass(frozen=True, slots=True)
class VendorSheet:
    title: Text
    facts: Sequence[Fact]
    steps: Sequence[Text]
    warning: Text | None


def sheet_of(context: Context, site: Site, issued: Identity | IssuedSecret | None) -> VendorSheet:
    """The sheet itself holds no secret, so that it can be printed."""
    program, notify = context.programs.get(site.program), context.settings.notify
    facts = [
        Fact(Text("onboarding.school"), f"{site.name} ({site.id})"),
        Fact(Text("onboarding.program"), program_name(program) if program else site.program),
        Fact(Text("onboarding.capacity"), f"{amount(site.capacity_kw)} kW"),
        Fact(Text("onboarding.time_zone"), program.timezone if program else ""),
        Fact(Text("onboarding.contact"), " · ".join(filter(None, (site.contact, site.phone, site.email)))),
        Fact(Text("onboarding.page"), f"{notify.public_url}/school/" if notify.has_school_page else ""),
    ]
    if capabilities_of(site).automated:
        facts += _connection(context.settings.downstream, site) + _credential(context, site, issued)
        steps = _steps(context, site)
    else:
        steps = [Text("onboarding.step_manual"), Text("onboarding.step_manual_page"), Text("onboarding.step_drill")]
    warning = Text("onboarding.keep_secret") if issued else None
    return VendorSheet(
        Text("onboarding.title", school=site.name), [fact for fact in facts if fact.value], steps, warning
    )


def _connection(downstream: Downstream, site: Site) -> list[Fact]:
    protocol = Fact(Text("onboarding.protocol"), f"OpenADR {site.profile}")
    polling = Fact(Text("onboarding.polling"), Text("onboarding.seconds", seconds=downstream.poll_every // SECOND))
    if capabilities_of(site).uses_tokens:
        listener = downstream.openadr3
        url = _url(downstream, site, listener.public_url, listener.listen) if listener else None
        return [
            protocol,
            Fact(Text("onboarding.url"), url or Text("onboarding.url_unknown")),
            Fact(Text("onboarding.token_url"), f"{url}/auth/token" if url else ""),
            Fact(Text("onboarding.client_id"), site.ven_id),
            polling,
        ]
    url = _url(downstream, site, downstream.public_url, downstream.listen)
    must_sign = site.signatures == "required" or (site.signatures == "default" and downstream.signatures.require)
    return [
        protocol,
        Fact(Text("onboarding.url"), url or Text("onboarding.url_unknown")),
        Fact(Text.of("vtnID"), downstream.vtn_id),
        Fact(Text.of("venID"), site.ven_id),
        polling,
        Fact(Text("onboarding.push_url"), site.push_url),
        Fact(Text("onboarding.xmpp_address"), ", ".join(site.xmpp_addresses)),
        Fact(
            Text("onboarding.vtn_xmpp_address"), downstream.xmpp.jid if downstream.xmpp and site.xmpp_addresses else ""
        ),
        Fact(Text("onboarding.signatures"), Text("onboarding.required") if must_sign else ""),
    ]


def _credential(context: Context, site: Site, issued: Identity | IssuedSecret | None) -> list[Fact]:
    tls, facts = context.settings.downstream.tls, []
    if isinstance(issued, Identity):
        expires = f"{issued.certificate.not_valid_after_utc:%Y-%m-%d}"
        files = Text("onboarding.certificate_files", certificate=CERTIFICATE, key=KEY, expires=expires)
        facts += [Fact(Text("onboarding.credential"), files), Fact(Text("onboarding.fingerprint"), issued.fingerprint)]
    elif issued:
        facts.append(Fact(Text("onboarding.credential"), Text("onboarding.secret_file", file=SECRET)))
    elif kind_for(context, site):
        facts.append(Fact(Text("onboarding.credential"), Text("onboarding.not_included")))
        facts.append(Fact(Text("onboarding.fingerprint"), ", ".join(site.fingerprints)))
    if not tls:
        return [*facts, Fact(Text("onboarding.authority"), Text("onboarding.no_tls"))]
    chain = certificates.read_certificates(tls.cert)
    is_ours = chain[-1].issuer in [authority.subject for authority in certificates.read_certificates(tls.ca)]
    other = Text("onboarding.other_authority", issuer=chain[-1].issuer.rfc4514_string())
    return [
        *facts,
        Fact(Text("onboarding.authority"), AUTHORITY if is_ours else other),
        Fact(Text("onboarding.vtn_fingerprint"), certificates.fingerprint_of(chain[0])),
    ]


def _steps(context: Context, site: Site) -> list[Text]:
    capabilities, minutes = capabilities_of(site), context.settings.telemetry.interval / MINUTE
    if capabilities.uses_tokens:
        own = [Text("onboarding.step_token"), Text("onboarding.step_usage", minutes=minutes)]
    elif capabilities.registers:
        own = [Text("onboarding.step_register"), Text("onboarding.step_report", minutes=minutes)]
    else:
        own = [Text("onboarding.step_levels")]
    return [Text("onboarding.step_install"), *own, Text("onboarding.step_cancel"), Text("onboarding.step_drill")]


def _url(downstream: Downstream, site: Site, public_url: str | None, listen: Address) -> str | None:
    """Returns where the school connects. Without `public_url` the host is a name in the broker's certificate."""
    if public_url:
        return public_url + _PATHS[site.profile]
    names = certificates.hosts_of(certificates.read_certificates(downstream.tls.cert)[0]) if downstream.tls else []
    hosts = [host for host in names or [listen.host] if "*" not in host and host not in ("0.0.0.0", "::")]
    if not hosts or not listen.port:
        return None
    address = Address(min(hosts, key=_is_loopback), listen.port)
    return f"{'https' if downstream.tls else 'http'}://{address}{_PATHS[site.profile]}"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
