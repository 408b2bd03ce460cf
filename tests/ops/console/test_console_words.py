"""The console's words are global, although each subject has its own file."""

import re
from pathlib import Path

import broker.ops

_ENTRY = re.compile(r'^  "?([^\n]+?)"?:\s+"([^\n]+)",$', re.MULTILINE)


def test_no_phrase_has_two_translations():
    translations = {}
    for path in (Path(broker.ops.__file__).parent / "console/words").glob("*.js"):
        for english, chinese in _ENTRY.findall(path.read_text().partition("addCodes({")[0]):
            translations.setdefault(english, set()).add(chinese)
    assert translations["Log out"] == {"登出"}
    assert {english: chinese for english, chinese in translations.items() if len(chinese) > 1} == {}
