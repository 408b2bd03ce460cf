"""Issues schools' certificates, and keeps their fingerprints on the roster."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from urllib.parse import quote

from broker.certificates import Identity, KeyType
from broker.cli.commands.sites import save
from broker.cli.keys.key_files import write_pair
from broker.cli.output import say
from broker.cli.progress import progress
from broker.cli.store_access import attached, import_roster
from broker.errors import BrokerError
from broker.files.configuration import Configuration
from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site
from broker.services.onboarding.certificates import issue_certificate
from broker.settings import Xmpp
from broker.store.access.audit import AuditAction
from broker.store.records import roster

_AUDIT_ACTIONS: dict[str, AuditAction] = {"issue": "certs.issue", "rotate": "certs.rotate", "finish": "certs.finish"}
_STEPS = {"issue": Text("keys.none_issued"), "rotate": Text("keys.one_issued"), "finish": Text("keys.rotating")}
"""Each command, and what the sites that it is for have."""


@dataclass(frozen=True, slots=True)
class Issuer:
    authority: Identity
    folder: Path
    key_type: KeyType
    valid_for: timedelta
    own_xmpp: Xmpp | None

    def add_certificates(self, sites: Sequence[Site]) -> list[Site]:
        """Nothing is written unless every site can have one."""
        identities = []
        with progress(Text("progress.schools")) as show:
            for site in sites:
                identities.append(issue_certificate(self.authority, site, self.own_xmpp, self.key_type, self.valid_for))
                show(Text("progress.issuing"), len(identities), len(sites))
        return [self._hand_over(site, identity) for site, identity in zip(sites, identities, strict=True)]

    def _hand_over(self, site: Site, identity: Identity) -> Site:
        stem = quote(site.id, safe="")
        # A key that a school may already have is never overwritten.
        if site.fingerprints or any((self.folder / f"{stem}.{kind}").exists() for kind in ("crt", "key")):
            stem += "-" + identity.fingerprint.replace(":", "")[:8]
        write_pair(identity, self.folder / f"{stem}.crt")
        return replace(site, fingerprints=(*site.fingerprints, identity.fingerprint))


def keep_newest(sites: Sequence[Site]) -> list[Site]:
    return [replace(site, fingerprints=site.fingerprints[-1:]) for site in sites]


async def take_step(
    configuration: Configuration, step: str, chosen: Collection[str], change: Callable[[Sequence[Site]], list[Site]]
) -> None:
    """Changes the chosen sites or, with none chosen, all whose next step this is."""
    async with attached(configuration) as context:
        await import_roster(context, configuration)
        sites = {str(site.id): site for site in await context.store.sites.all() if not site.retired}
        for site_id in chosen:
            if site_id not in sites:
                raise BrokerError(Text("keys.unknown_site", site=site_id))
            if (due := _next_step(sites[site_id])) != step:
                raise BrokerError(Text("keys.wrong_step", site=site_id, state=_STEPS[due], step=due))
        named = (
            site for site in sites.values() if site.id in chosen or (not chosen and capabilities_of(site).automated)
        )
        changed = change([site for site in named if _next_step(site) == step])
        changes = await roster.preview(context.store, context.programs, changed, context.clock.now())
        await save(context, changes, _AUDIT_ACTIONS[step], " ".join(chosen))
        if changed:
            say(Text("result.roster", changes=changes.text))
        else:
            say(Text("result.nothing_to_do", state=_STEPS[step]))


def _next_step(site: Site) -> str:
    return list(_STEPS)[min(len(site.fingerprints), 2)]
