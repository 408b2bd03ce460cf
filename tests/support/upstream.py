"""What the tests of the VEN face ask of a rig again and again."""

from dataclasses import replace
from datetime import timedelta
from http import HTTPStatus

from broker.oadr2 import wire
from broker.transport.exchange import HttpError
from tests.support.waiting import eventually

HOUR = timedelta(hours=1)
IN, OUT = wire.OptType.OPT_IN, wire.OptType.OPT_OUT


async def answered(rig, event):
    """The code and the opt with which this revision is answered."""
    answer = await eventually(lambda: rig.utility.answer_to(event))
    return answer.code, answer.opt_type


def answers_to(rig, event):
    created = rig.utility.received_of(wire.CreatedEvent)
    return [each for message in created for each in message.event_responses if each.event_id == event.event_id]


def distribution(rig, *events, **fields):
    """For `queue` or `push`: the utility's own list of events is left as it is."""
    return replace(wire.DistributeEvent("request-1", rig.utility.vtn_id, events, wire.ok()), **fields)


async def polled(rig, times=3):
    """Waits for further polls, by when the broker has done whatever it was about to."""
    before = len(rig.utility.received_of(wire.Poll))
    await eventually(lambda: len(rig.utility.received_of(wire.Poll)) >= before + times)


async def troubled(rig, name, *words):
    """Waits until the operator is shown all of the words."""

    async def shown():
        trouble = await rig.store.utility.failures.get(name)
        assert trouble and all(word in trouble.text for word in words), trouble
        return trouble

    return await eventually(shown)


async def untroubled(rig):
    async def clear():
        troubles = await rig.store.utility.failures.all()
        assert not troubles, troubles
        return True

    await eventually(clear)


def failing(status=HTTPStatus.SERVICE_UNAVAILABLE, text="down", retry_after_s=None):
    """An override with which the utility answers in HTTP alone."""

    def fail(_):
        raise HttpError(status, text, retry_after_s)

    return fail


def declining(code, text="no"):
    return lambda _: wire.Response(wire.EiResponse(code, text))


def is_cancelled(event):
    return event.status is wire.EventStatus.CANCELLED
