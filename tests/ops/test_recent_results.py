"""In a large portfolio, a page is served from the last walk over its schools while the next is made."""

import itertools

import pytest

from broker.ops import recent_results
from broker.ops.recent_results import RecentPages
from tests.support.waiting import eventually


@pytest.fixture
def walk():
    numbers = itertools.count(1)

    async def numbered():
        return next(numbers)

    return numbered


async def test_small_portfolio_is_walked_for_each_look(store, walk):
    pages = RecentPages(store.sites)
    assert [await pages.latest("page", walk) for _ in range(2)] == [1, 2]


async def test_large_portfolio_gets_the_last_result_of_that_page_until_a_newer_one_is_ready(store, walk, monkeypatch):
    monkeypatch.setattr(recent_results, "_ALWAYS_FRESH_PAGE_SITES", -1)
    monkeypatch.setattr(recent_results, "_FRESH_S", 60)
    pages = RecentPages(store.sites)
    assert [await pages.latest(key, walk) for key in "ABAB"] == [1, 2, 1, 2]
    monkeypatch.setattr(recent_results, "_FRESH_S", 0)
    monkeypatch.setattr(recent_results, "_PAUSE_PER_WALK", 0)
    assert await pages.latest("A", walk) == 1

    async def is_newer():
        return await pages.latest("A", walk) > 2

    await eventually(is_newer)


async def test_result_that_is_too_old_or_crowded_out_is_waited_for(store, walk, monkeypatch):
    monkeypatch.setattr(recent_results, "_ALWAYS_FRESH_PAGE_SITES", -1)
    pages = RecentPages(store.sites)
    assert [await pages.latest(key, walk) for key in "ABCDEA"] == [1, 2, 3, 4, 5, 6]
    monkeypatch.setattr(recent_results, "_OLDEST_S", 0)
    assert await pages.latest("A", walk) == 7
