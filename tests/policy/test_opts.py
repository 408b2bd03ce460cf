"""Opt schedules replace and cancel one another as the standard says."""

from datetime import timedelta

from broker.policy.dispatching import opts
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.timeline import DAY, Window
from tests.support.policy import MINUTE, START


def day(number):
    return Window.lasting(START + number * DAY, 60 * MINUTE)


def schedule(*days, opt_id="a", opt_in=False, at=START, **fields):
    return OptSchedule(opt_id, opt_in, tuple(map(day, days)), at, **fields)


def received(*schedules):
    held = ()
    for each in schedules:
        held = opts.replace(held, each)
    return held


def days_out(held, context=""):
    return [number for number in range(6) if opts.opted_out(held, day(number), context)]


def test_a_new_schedule_replaces_the_future_of_the_last_and_keeps_its_past():
    assert days_out(received(schedule(1, 3), schedule(4, 5, at=START + 2 * DAY))) == [1, 4, 5]


def test_a_schedule_for_some_resources_leaves_the_others():
    both = received(schedule(1, resources=("x", "y")), schedule(2, resources=("x",)))
    assert days_out(both) == [1, 2]
    assert days_out(opts.replace(both, schedule(3, resources=("y",)))) == [2, 3]
    assert days_out(opts.replace(both, schedule(3))) == [3]


def test_cancelling_an_id_ends_all_its_schedules_and_an_unknown_id_is_told():
    held = received(schedule(1, resources=("x",)), schedule(2, resources=("y",)))
    assert opts.cancel(held, "a", START) == ()
    assert opts.cancel(held, "b", START) is None


def test_a_market_context_narrows_a_schedule():
    held = received(schedule(1, market_context="http://A.example"), schedule(2, market_context="http://b.example"))
    assert (days_out(held, "http://a.example/"), days_out(held, "http://c.example")) == ([1], [])


def test_a_zero_duration_has_no_end_and_a_later_opt_in_wins():
    forever = OptSchedule("a", False, (Window.lasting(day(2).start, timedelta(0)),), START)
    assert days_out(received(forever, schedule(4, opt_in=True))) == [2, 3, 5]


def test_sending_a_date_again_does_not_make_it_late():
    held = received(schedule(3), schedule(3, 2, at=day(2).start - MINUTE), schedule(3, 4, at=day(3).start - MINUTE))
    assert [opts.opted_out_late(held, day(number), "", DAY) for number in (2, 3, 4)] == [True, False, False]


def test_replaced_schedules_do_not_pile_up():
    assert len(received(*(schedule(n, at=day(n).start - MINUTE) for n in range(200)))) == 65
