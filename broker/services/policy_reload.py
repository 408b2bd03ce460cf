"""Puts changed policy files in force while the broker runs, or refuses them and keeps the policy that it has."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable

from broker.context import Context
from broker.errors import BrokerError
from broker.files.policies import PolicyFiles, idle_keys
from broker.i18n import NO_TEXT, Text
from broker.policy.programs.policy import Programs
from broker.store import Conflict, Unavailable
from broker.store.access.audit import AuditAction, Entry

log = logging.getLogger(__name__)

MakeEntry = Callable[[AuditAction, str, Text], Entry]
"""Makes the audit trail's line from its action, subject and detail."""


class PolicyWatch:
    """Reloads the files once they have changed and then stayed the same, so that none is read while half saved."""

    def __init__(self, context: Context, files: PolicyFiles) -> None:
        self._context = context
        self._files = files
        self._seen = files.digest_in_force
        self._refused: tuple[str, int] | None = None

    async def check(self) -> None:
        context, files = self._context, self._files
        before, self._seen = self._seen, await asyncio.to_thread(files.digest)
        if self._seen != before or (self._seen == files.digest_in_force and not files.refusal):
            return
        # What was refused for the roster's sake may be taken once the roster has changed.
        if (attempt := (self._seen, await context.store.sites.version())) != self._refused:
            await reload(context, files, lambda *line: Entry(context.clock.now(), "broker", "", *line))
            self._refused = attempt if files.refusal else None


async def reload(context: Context, files: PolicyFiles, entry: MakeEntry) -> None:
    """Reads the files now. If they are refused, `files.refusal` says why."""
    async with files.reading:
        digest = await asyncio.to_thread(files.digest)
        if digest == files.digest_in_force:
            files.refusal = None
            return
        try:
            programs = await asyncio.to_thread(files.load)
            await _check_roster(context, programs)
        except Unavailable:
            raise
        except BrokerError as error:
            await _audit(context, entry("policy.refuse", digest, error.text), files.digest_in_force)
            files.refusal = error.text
            log.error("the changed policy was refused; the old one stays", extra={"error": str(error)})
            return
        await _audit(
            context, entry("policy.reload", digest, _differences(context.programs, programs)), files.digest_in_force
        )
        context.programs.replace(programs)
        files.digest_in_force, files.refusal = digest, None
        log.info("the policy was reloaded", extra={"digest": digest, "programs": programs.ids})
        for warning in idle_keys(programs):
            log.warning(warning)


async def _check_roster(context: Context, programs: Programs) -> None:
    """Refuses to drop a programme that has schools: a slip in an ID would cancel all their events."""
    schools = Counter(site.program for site in await context.store.sites.all() if not site.retired)
    for program_id in context.programs.ids:
        if program_id not in programs and schools[program_id]:
            raise BrokerError(Text("reload.has_schools", program=program_id, count=schools[program_id]))


def _differences(old: Programs, new: Programs) -> Text:
    """The keys that differ, for each programme."""
    found = [Text("reload.removed", program=program_id) for program_id in old.ids if program_id not in new]
    for program in new:
        if not (before := old.get(program.id)):
            found.append(Text("reload.added", program=program.id))
        elif keys := [key for key, value in program if value != getattr(before, key)]:
            found.append(Text("reload.changed", program=program.id, keys=keys))
    return Text("input.clauses", clauses=found) if found else NO_TEXT


async def _audit(context: Context, entry: Entry, before: str) -> None:
    """Every replica reads the same change, and only the first records it."""
    with contextlib.suppress(Conflict):
        async with context.store.transaction() as tx:
            if await context.store.audit.is_news(tx, "policy", f"{entry.action} {entry.subject} {before}"):
                context.store.audit.record(tx, entry)
