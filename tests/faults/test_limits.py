from benchmarks.faults.limits import CAP_BYTES, Capped


async def test_under_a_memory_cap_every_excess_is_refused_and_a_noisy_school_starves_no_other(tmp_path):
    async with Capped(tmp_path) as capped:
        for name, message in (await capped.over_limit()).items():
            answer = await capped.refusal(message)
            assert (name, answer.code) == (name, message.refusal)
            assert message.says in answer.text
        hurried = await capped.too_fast()
        assert (hurried.code, hurried.retry_after) == (503, "1")
        assert (await capped.upload()).code == 413
        assert len(await capped.dawdle()) == 4  # Each returns once it has been closed.

        for message in capped.noises().values():
            async with capped.flood(message):
                assert {answer.code for answer in await capped.quiet_work(3)} == {200}
        assert capped.peak_bytes() < CAP_BYTES
        assert not capped.broker.logged("a process stopped")
        assert not capped.broker.logged("A request to")
