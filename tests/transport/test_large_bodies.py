import asyncio

import pytest

from broker.transport.exchange import HttpError
from broker.transport.http.large_bodies import LargeBodies


async def test_a_sender_with_many_large_requests_waits_behind_its_own_and_not_before_anothers():
    large, handled = LargeBodies(most_per_sender=50, longest_wait_s=60), []

    async def request(sender):
        async with large.turn(sender), large.handling:
            await asyncio.sleep(0)
            handled.append(sender)

    *_, one_too_many, _ = await asyncio.gather(*map(request, ["noisy"] * 51 + ["quiet"]), return_exceptions=True)
    assert (handled.index("quiet"), len(handled)) == (1, 51)
    assert isinstance(one_too_many, HttpError)
    assert one_too_many.retry_after_s


async def test_a_request_that_fails_gives_up_its_turn():
    large = LargeBodies(most_per_sender=1, longest_wait_s=60)
    for _ in range(100):
        with pytest.raises(ZeroDivisionError):
            async with large.turn("school"):
                raise ZeroDivisionError


async def test_a_request_whose_turn_does_not_come_is_asked_to_retry():
    large = LargeBodies(most_per_sender=50, longest_wait_s=0.01)
    async with large.turn("school"):
        with pytest.raises(HttpError, match="one by one"):
            async with large.turn("school"):
                pass
