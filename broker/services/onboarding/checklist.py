"""How far each school has come, from its credential to a drill."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from broker.context import Context
from broker.policy.capabilities import BY_PROFILE, Capabilities
from broker.policy.event import EventKey
from broker.policy.site import Site, SiteId

ChecklistStep = Literal["credential", "registered", "readings", "baseline", "drill"]
STEPS: tuple[ChecklistStep, ...] = get_args(ChecklistStep)


@dataclass(frozen=True, slots=True)
class Checklist:
    """For each step, the schools that have done it and those that need not. Sets, since there are tens of thousands."""

    done: Mapping[ChecklistStep, Collection[SiteId]]
    """The schools that have done each step, which may include some that were not asked about."""
    needless: Mapping[ChecklistStep, Collection[SiteId]]
    lacking: Mapping[ChecklistStep, Collection[SiteId]]

    def steps_of(self, site_id: SiteId) -> dict[ChecklistStep, bool | None]:
        """Returns whether each step is done, or None where it does not apply."""
        return {step: None if site_id in self.needless[step] else site_id in self.done[step] for step in STEPS}


class Checklists:
    """Works checklists out. It remembers who accepted each drill, which holds still once the drill is over."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._accepted: dict[EventKey, set[SiteId]] = {}

    async def of(self, sites: Iterable[Site]) -> Checklist:
        store = self._context.store
        with_secret = await store.clients.table.names()
        ids, with_credential = set[SiteId](), set[SiteId]()
        needless: dict[ChecklistStep, set[SiteId]] = {step: set() for step in STEPS}
        steps_to_skip: dict[tuple[str, str], list[ChecklistStep]] = {}
        for site in sites:
            ids.add(site.id)
            if _has_credential(site, BY_PROFILE[site.profile], with_secret):
                with_credential.add(site.id)
            if (kind := (site.profile, site.program)) not in steps_to_skip:
                steps_to_skip[kind] = self._needless(site)
            for step in steps_to_skip[kind]:
                needless[step].add(site.id)
        done: dict[ChecklistStep, set[SiteId]] = {
            "credential": with_credential,
            "registered": await store.registrations.table.names(),
            "readings": await store.readings.watermarks.names(),
            "baseline": await store.models.with_baseline(),
            "drill": await self._passed_a_drill(),
        }
        return Checklist(done, needless, {step: ids.difference(done[step], needless[step]) for step in STEPS})

    def _needless(self, site: Site) -> list[ChecklistStep]:
        capabilities, program = BY_PROFILE[site.profile], self._context.programs.get(site.program)
        uses_certificate = capabilities.automated and not capabilities.uses_tokens
        skipped: dict[ChecklistStep, bool] = {
            "credential": uses_certificate and self._context.settings.downstream.insecure,
            "registered": not capabilities.automated,
            "drill": not (capabilities.knows_tests or (program and program.openadr3.send_tests)),
        }
        return [step for step, is_skipped in skipped.items() if is_skipped]

    async def _passed_a_drill(self) -> set[SiteId]:
        """Returns the schools that accepted a drill, or a test of the utility's, which then took place."""
        store, now = self._context.store, self._context.clock.now()
        records = await store.events.ended_before(now)
        held = [record.key for record in records if record.event.test and record.ends_at > record.event.start]
        self._accepted = {
            key: self._accepted[key] if key in self._accepted else await store.dispatches.accepted_by(key)
            for key in held
        }
        return set[SiteId]().union(*self._accepted.values())


def _has_credential(site: Site, capabilities: Capabilities, with_secret: Collection[SiteId]) -> bool:
    if capabilities.uses_tokens:
        return site.id in with_secret
    # A manual school logs in to its page by email.
    return bool(site.fingerprints or site.xmpp_addresses) if capabilities.automated else bool(site.email)
