from broker.transport.backoff import Backoff


def test_wait_doubles_with_jitter_up_to_the_most_until_reset():
    backoff = Backoff(most_s=10)
    factors = [backoff.next_s() / wait_s for wait_s in [1, 2, 4, 8] + [10] * 2000]
    assert 0.9 <= min(factors) < 0.95 < 1.05 < max(factors) <= 1.1
    backoff.reset()
    assert 0.9 <= backoff.next_s() <= 1.1
