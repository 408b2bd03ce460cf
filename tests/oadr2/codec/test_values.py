"""Durations, and the small conveniences of the message types."""

from datetime import timedelta

import pytest

from broker.oadr2 import wire
from tests.oadr2.codec.samples import event, update


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("P0Y0M0DT0H15M0S", 900), ("P", 0), ("-PT5M", -300), ("1W", 604_800), ("P1DT1S", 86_401), ("PT0.5S", 0.5)],
)
def test_a_duration_is_read(text, seconds):
    assert wire.parse_duration(text) == timedelta(seconds=seconds)


@pytest.mark.parametrize("text", ["", "15", "PT1", "P9999999999D", "²W"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(wire.WireError, match="duration"):
        wire.parse_duration(text)


def test_any_word_but_false_marks_a_test_event():
    assert [event(test_event=word).is_test for word in (None, "false", "true", "drill")] == [False, False, True, True]


def test_a_message_knows_its_service():
    assert (wire.service_of(update()), wire.service_of(wire.Poll("V"))) == ("EiReport", "OadrPoll")
