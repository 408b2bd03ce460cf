"""What a person is told to do for the values of a signal."""

from types import SimpleNamespace

import pytest

from broker.files.policies import load_policies
from broker.policy.programs.program import Program
from broker.policy.timeline import MINUTE, Span
from broker.services.notices.school_wording import instructions
from broker.services.notices.wording import EventWording
from tests.support.rig import MORNING

HALF_HOUR = 30 * MINUTE


def told(program, values, language):
    record = SimpleNamespace(event=SimpleNamespace(signal_type="x-loadControlSetpoint"))
    spans = [Span(MORNING + n * HALF_HOUR, MORNING + (n + 1) * HALF_HOUR, value) for n, value in enumerate(values)]
    return [each.text.render(language) for each in instructions(EventWording(record, program, None), spans)]


def test_the_shipped_cycle_says_when_to_switch_and_does_not_guess_which_way(tmp_path):
    cycle = load_policies(["taipower-schools"], tmp_path)["cycle"]
    assert told(cycle, [0, 1, 0, 1], "zh-TW") == ["請依約定讓冷氣輪流運轉與送風，於 09:30、10:00、10:30 切換"]
    assert told(cycle, [1], "en") == [
        "cycle the air conditioning between cooling and fan only, as your agreement sets out"
    ]
    assert told(cycle, [], "en") == []


@pytest.mark.parametrize("strategy", ["cycle", "relay"])
def test_the_policy_words_each_value(strategy):
    words = {0: {"en": "fan only", "zh-TW": "送風"}, 1: "cool"}
    program = Program.model_validate({"id": "a", "strategy": strategy, "instructions": words})
    assert told(program, [0, 1], "en") == ["fan only", "cool"]
    assert told(program, [0, 1], "zh-TW") == ["送風", "cool"]
