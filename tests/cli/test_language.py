"""What a command words for people follows the locale. What programs read does not."""

import json
import re

import pytest

from broker.cli.commands.check import check
from broker.cli.commands.decode import decode
from broker.cli.commands.init import write_starter
from broker.cli.commands.plan import plan
from broker.cli.output import table_row
from broker.errors import BrokerError
from broker.i18n import Text


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "zh_TW.UTF-8")
    return write_starter(tmp_path, key_type="ecc")


def test_results_are_in_chinese_and_json_stays_english(config, capsys):
    check(config)
    assert "檢查通過（學校：6 所；方案：shed、cycle、temperature）" in capsys.readouterr().out
    plan(config, config.with_name("event.xml"))
    printed = capsys.readouterr().out
    assert "事件 sample（shed）：optIn" in printed and "各時段的值" in printed
    plan(config, config.with_name("event.xml"), as_json=True)
    assert json.loads(capsys.readouterr().out)["events"][0]["reason"] == "3 of 3 schools take part"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("</oadr:oadrPayload>", "", "XML 格式不正確"),
        ("PT1H", "PT9999999999H", r"事件 sample：第 \d+ 行：duration：時間長度 'PT9999999999H' 超過 1000 年"),
        ("oadrPayload", "oadrLoad", r"第 \d+ 行：oadrLoad 不是 OpenADR 2.0b 的訊息"),
    ],
)
def test_what_is_wrong_with_a_message_can_be_said_in_chinese(config, old, new, words):
    file = config.with_name("event.xml")
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(BrokerError) as raised:
        decode(file)
    assert re.search(words, raised.value.text.render("zh-TW"))


def test_a_chinese_heading_stands_over_its_column(config):
    assert table_row([Text("table.hour"), Text("table.schools")], [-6, 8]) == "時段     學校數"
    assert table_row(["10:00", "12"], [-6, 8]) == "10:00        12"
