from controller.clock import VirtualClock
from drivers.token_bucket import TokenBucket


def test_a_burst_is_allowed_and_then_only_the_rate():
    clock = VirtualClock()
    bucket = TokenBucket(clock.monotonic, per_s=2, burst=3)
    clock.advance(100)
    assert [bucket.take() for _ in range(4)] == [True, True, True, False]
    clock.advance(1)
    assert [bucket.take(cost) for cost in (3, 2, 1)] == [False, True, False]


def test_a_debt_is_paid_off_first():
    clock = VirtualClock()
    bucket = TokenBucket(clock.monotonic, per_s=2, burst=3)
    bucket.tokens -= 7
    clock.advance(1)
    assert bucket.refill(clock.monotonic()) == -2
    clock.advance(1.5)
    assert [bucket.take(), bucket.take()] == [True, False]
