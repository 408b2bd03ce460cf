"""Reads the roster cells that say whom to tell at a school, and in which language."""

import re

from broker.files.sites import cells
from broker.files.spreadsheets.sheet import NumberCell
from broker.files.text import half_width
from broker.i18n import Text
from broker.mail_address import normal_address

_NONE = {"", "-", "--", "—", "–", "n/a", "na", "none", "無", "无"}
_NAMED_ADDRESS = re.compile(r"""(?:"[^"]*"|[^<>@;,、\n"])*<([^<>]*)>""")
_SEPARATOR = re.compile(r"[;,|、\s]+")
_ENGLISH = ("en", "en-us", "en-gb", "eng", "english", "英文", "英語")
_CHINESE = ("zh-tw", "zh", "zh-hant", "zh-hant-tw", "chinese", "中文", "繁體中文", "正體中文", "繁中", "國語", "華語")
_LANGUAGES = dict.fromkeys(_ENGLISH, "en") | dict.fromkeys(_CHINESE, "zh-TW")


def one_line(cell: str) -> str:
    """Takes any text, since only people read it. Several lines or columns become one line."""
    lines = (" ".join(line.split()) for line in cell.splitlines())
    return cells.text(" / ".join(dict.fromkeys(line for line in lines if line.lower() not in _NONE)))


def phone(cell: str) -> str:
    return one_line(f"{cell.value:.0f}" if isinstance(cell, NumberCell) else half_width(cell))


def email(cell: str) -> str:
    """Returns the addresses with commas between, without the names that a mail program copies with them."""
    if len(cell) > 2 * cells.MAX_TEXT_LENGTH:
        raise ValueError(Text("cell.too_long", most=cells.MAX_TEXT_LENGTH))
    items = (item.strip(cells.PADDING) for item in _SEPARATOR.split(_NAMED_ADDRESS.sub(r" \1 ", half_width(cell))))
    addresses = [normal_address(item.removeprefix("mailto:")) for item in items if item.lower() not in _NONE]
    return cells.text(", ".join({address.lower(): address for address in addresses}.values()))


def language(cell: str) -> str:
    return cells.choice(cell.replace("_", "-"), _LANGUAGES, ("zh-TW", "en"))
