from dataclasses import replace
from pathlib import Path

import pytest

from broker.files.policies import load_policies
from broker.policy.site import Site
from broker.store import Conflict
from broker.store.records import roster
from broker.store.records.sites import by_fingerprint, by_ven_id
from broker.store.redis.database import BATCH
from tests.support.rig import MORNING

A = Site("A", "甲", "VEN_A", "shed", 100, ("AA",))
B = Site("B", "乙", "VEN_B", "shed", 200, ("BB",))
PROGRAMS = load_policies(["taipower-schools"], Path())


async def save(store, *sites, now=MORNING, **options):
    changes = await roster.preview(store, PROGRAMS, sites, now, **options)
    async with store.transaction() as tx:
        await roster.apply(store, tx, changes, now)
    return str(changes)


async def owner(store, credential):
    snapshot = await store.sites.snapshot(credential)
    return snapshot and snapshot.site.id


async def test_two_sites_can_swap_credentials(store):
    await save(store, A, B)
    await save(store, replace(A, fingerprints=("BB",)), replace(B, fingerprints=("AA",)))
    assert [await owner(store, by_fingerprint(each)) for each in ("AA", "BB")] == ["B", "A"]


async def test_a_credential_that_another_site_holds_is_refused(store):
    await save(store, A)
    with pytest.raises(roster.RosterConflict, match="B: its fingerprint AA belongs to A"):
        await save(store, replace(B, fingerprints=("AA",)))
    assert await store.sites.all() == [A]


async def test_a_retired_site_keeps_its_row_and_loses_its_credentials(store):
    await save(store, A, B)
    assert await save(store, A, retire=None) == "0 added, 0 changed, 1 retired, 1 unchanged"
    assert await store.sites.all() == [A, replace(B, retired=True)]
    assert await owner(store, by_ven_id("VEN_B")) is None


async def test_a_plan_cannot_change_in_season_unless_the_operator_insists(store):
    await save(store, A, B)
    with pytest.raises(roster.RosterConflict, match="A cannot move to cycle"):
        await save(store, replace(A, program="cycle"))
    await save(store, replace(A, program="cycle"), override_plan_lock=True)
    await save(store, replace(B, program="cycle"), now=MORNING.replace(month=11))
    assert {site.program for site in await store.sites.all()} == {"cycle"}


async def test_a_preview_of_a_roster_that_has_since_changed_is_not_applied(store):
    stale = await roster.preview(store, PROGRAMS, [A], MORNING)
    await save(store, B)
    with pytest.raises(Conflict):
        async with store.transaction() as tx:
            await roster.apply(store, tx, stale, MORNING)
    assert await store.sites.all() == [B]


async def test_the_settings_file_changes_only_the_cells_that_changed_in_it(store):
    by_hand = Site("C", "丙", "VEN_C", "shed", 300)
    await roster.import_file(store, PROGRAMS, [A, B], "first", MORNING)
    await save(store, replace(A, name="edited", capacity_kw=1), by_hand)
    assert await roster.import_file(store, PROGRAMS, [A, B], "first", MORNING) is None

    await roster.import_file(store, PROGRAMS, [replace(A, capacity_kw=150)], "second", MORNING)
    assert await store.sites.all() == [replace(A, name="edited", capacity_kw=150), replace(B, retired=True), by_hand]


async def test_a_large_change_is_staged_and_still_all_or_nothing(store):
    many = [replace(A, id=f"L{n:04}", ven_id=f"VEN_L{n}", fingerprints=()) for n in range(BATCH + 1)]
    await save(store, B, *many)
    renamed = [replace(site, ven_id=f"NEW_{site.id}") for site in many]
    stale = await roster.preview(store, PROGRAMS, renamed, MORNING)
    with pytest.raises(Conflict):
        async with store.transaction() as tx:
            await roster.apply(store, tx, stale, MORNING)
            assert not await store.sites.snapshot(by_ven_id("NEW_L0000"))
            await save(store, A)
    assert await store.sites.all() == [A, B, *many]

    await save(store, *renamed)
    assert await store.sites.all() == [A, B, *renamed]
    assert not await store.sites.snapshot(by_ven_id("VEN_L0"))
    assert (await store.sites.snapshot(by_ven_id("NEW_L0000"))).site == renamed[0]
    assert (await store.sites.snapshot(by_ven_id(B.ven_id))).site == B
    assert await store.db.call("TTL", store.sites.table.key) == -1


async def test_a_kept_roster_is_not_taken_for_that_of_an_emptied_store(store):
    await save(store, A)
    assert await store.sites.all() == [A]
    await store.db.call("FLUSHALL")
    await save(store, B)
    assert await store.sites.all() == [B]
