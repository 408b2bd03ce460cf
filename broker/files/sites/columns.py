"""The roster's columns: the headings that each goes by, and how its cells are read."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from broker.files.sites import cells, contacts
from broker.i18n import Text


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    label: Text
    """What a message calls it. In each language it is a heading that is accepted."""
    attribute: str
    """The attribute of Site that it fills."""
    read: Callable[[str], object]
    aliases: str
    required: bool = False
    unique: bool = False
    many: bool = False
    """Holds a list, which may be spread over several columns."""
    vague_aliases: str = ""
    """Headings that mean this column only if no other does, the likeliest first."""
    separator: str = " "
    """What joins the cells of a column that is spread over several."""
    near_misses: bool = True
    """Whether a heading much like its name is refused as misspelt."""


_PROFILES = {f"{prefix}{letter}": f"2.0{letter}" for prefix in ("2.0", "2,0", "") for letter in "ab"}
_PROFILES |= {"3.0.1": "3.0.1", "3.1": "3.1", "3,1": "3.1", "3.1.0": "3.1"}
MANUAL = ("manual", "手動", "人工")
_PROFILES |= dict.fromkeys(MANUAL, "manual")
_SIGNATURES = {word: word for word in ("default", "optional", "required")} | {
    "預設": "default",
    "選用": "optional",
    "必要": "required",
}
_SIGNALS = dict.fromkeys(("as_sent", "as sent", "原樣"), "as_sent") | dict.fromkeys(("simple", "簡單"), "simple")
_YES_NO = dict.fromkeys(("yes", "y", "true", "1", "是"), True) | dict.fromkeys(("no", "n", "false", "0", "否"), False)

COLUMNS = (
    Column(
        "site_id",
        Text("column.site_id"),
        "id",
        cells.identifier,
        "school_id 學校代碼 學校代號 學校編號 場域代碼 場域編號 站點代碼 站點編號 站點ID 代碼 代號",
        required=True,
        unique=True,
        vague_aliases="id 編號 school_code site_code 學校ID 校代碼 機關代碼 学校代码",
    ),
    Column(
        "name",
        Text("column.name"),
        "name",
        cells.text,
        "site_name school_name 學校名稱 校名 場域名稱 站點名稱 名稱",
        required=True,
        vague_aliases="學校 school 學校全名 機關名稱 学校名称",
    ),
    Column(
        "ven_id",
        Text("column.ven_id"),
        "ven_id",
        cells.identifier,
        "ven VEN代碼 VEN代號 VEN編號 VEN識別碼",
        required=True,
        unique=True,
    ),
    Column(
        "program",
        Text("column.program"),
        "program",
        cells.identifier,
        "programme program_id plan 方案 參與方案 方案代碼 計畫",
        required=True,
        vague_aliases="program_name plan_name mrid 方案名稱 方案別 方案類型 方案ID 參加方案",
    ),
    Column(
        "capacity_kw",
        Text("column.capacity_kw"),
        "capacity_kw",
        partial(cells.capacity_kw, mark="."),
        "capacity 容量 抑低容量 約定抑低容量 抑低契約容量 可抑低容量 約定容量 卸載容量 可卸載容量 卸載量",
        required=True,
        vague_aliases="agreed_capacity 約定卸載量 約定卸載容量 約定抑低量 抑低量 降載量 降載容量",
    ),
    Column(
        "fingerprint",
        Text("column.fingerprint"),
        "fingerprints",
        cells.fingerprints,
        "fingerprints certificate_fingerprint cert_fingerprint 憑證指紋 指紋 憑證指紋碼 證書指紋 证书指纹",
        unique=True,
        many=True,
    ),
    Column("group", Text("column.group"), "group", cells.identifier, "group_id 群組 組別 分組"),
    Column(
        "xmpp_address",
        Text("column.xmpp_address"),
        "xmpp_addresses",
        cells.xmpp_addresses,
        "xmpp_addresses xmpp jid XMPP位址 XMPP地址",
        unique=True,
        many=True,
    ),
    Column("push_url", Text("column.push_url"), "push_url", cells.push_url, "推送網址 推播網址"),
    Column(
        "profile",
        Text("column.profile"),
        "profile",
        partial(cells.choice, meanings=_PROFILES, expected=("2.0a", "2.0b", "3.0.1", "3.1", "manual")),
        "協定版本",
    ),
    Column(
        "signatures",
        Text("column.signatures"),
        "signatures",
        partial(cells.choice, meanings=_SIGNATURES, expected=("default", "optional", "required")),
        "簽章 數位簽章",
    ),
    Column(
        "signals",
        Text("column.signals"),
        "signals",
        partial(cells.choice, meanings=_SIGNALS, expected=("as_sent", "simple")),
        "signal 訊號 訊號類型",
    ),
    Column(
        "excluded_dates",
        Text("column.excluded_dates"),
        "excluded_dates",
        cells.dates,
        "excluded_date excluded_days exclude_dates exclusion_dates opt_out_dates blackout_dates unavailable_dates "
        "days_off 排除日期 排除日 不參與日期 不參與日 不參加日期 不參加日 不参加日期 不参与日期 無法參加日期 "
        "無法參與日期 不配合日期 無法配合日期 不執行日期 除外日期 停課日期 停課日",
        many=True,
    ),
    Column(
        "retired",
        Text("column.retired"),
        "retired",
        partial(cells.choice, meanings=_YES_NO, expected=("yes", "no")),
        "停用 已停用 已退出",
    ),
    Column(
        "meter_id",
        Text("column.meter_id"),
        "meter_ids",
        cells.meter_ids,
        "meter_ids meter meter_no meter_number meter_serial mpan mpr usage_point service_point "
        "電號 台電電號 用戶電號 電表 電表號碼 電表編號 電表號 電錶編號 電錶號碼 表號",
        many=True,
    ),
    Column(
        "contact",
        Text("column.contact"),
        "contact",
        contacts.one_line,
        "contacts contact_name contact_person 聯絡人 連絡人 聯絡人姓名 聯絡窗口 承辦人 承辦人員 承辦人姓名 联系人",
        many=True,
        separator="\n",
        near_misses=False,  # "Contract" is no slip.
    ),
    Column(
        "email",
        Text("column.email"),
        "email",
        contacts.email,
        "emails email_address contact_email 電子郵件 電子信箱 電子郵件信箱 電子郵件地址 電郵 信箱 聯絡信箱 聯絡人信箱 "
        "聯絡人電子郵件 聯絡人email 聯絡email 承辦人信箱 承辦人email 电子邮件 邮箱",
        many=True,
        separator="\n",
    ),
    Column(
        "phone",
        Text("column.phone"),
        "phone",
        contacts.phone,
        "phones phone_number telephone tel mobile contact_phone 電話 電話號碼 聯絡電話 連絡電話 聯絡人電話 承辦人電話 "
        "學校電話 手機 手機號碼 行動電話 电话",
        many=True,
        separator="\n",
    ),
    Column("language", Text("column.language"), "language", contacts.language, "lang locale 語言 語系 通知語言 语言"),
)

LATER_COLUMNS = frozenset({"signals", "meter_id", "contact", "email", "phone", "language"})
"""The columns that the first release ignored, so that a roster from that time may hold anything in them."""


def heading_key(heading: str) -> str:
    """A heading without its case, width, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading[:80]).casefold())


_BY_KEY = {
    heading_key(word): column
    for column in COLUMNS
    for word in (column.name, *column.aliases.split(), *column.vague_aliases.split())
}
_KILOWATTS = re.compile("(kw|瓩|千瓦)$")
_REMARK = re.compile("(必填|選填|可複選|可多筆|民國年?|西元年?|required|optional|sha256|y{3,4}mmdd)$")
"""What a form adds to a heading, as in 排除日期（民國）."""


def vagueness(heading: str, column: Column) -> int:
    """Ranks the headings that mean a column: its name, then an alias, then each vague alias, then one with a remark."""
    key, vague = heading_key(heading), [heading_key(word) for word in column.vague_aliases.split()]
    if key == heading_key(column.name):
        return 0
    if _REMARK.search(key):
        return 2 + len(vague)
    key = _KILOWATTS.sub("", key)
    return 2 + vague.index(key) if key in vague else 1


def column_for(heading: str) -> Column | None:
    key = _REMARK.sub("", heading_key(heading))
    if column := _BY_KEY.get(key):
        return column
    if (column := _BY_KEY.get(_KILOWATTS.sub("", key))) and column.name == "capacity_kw":
        return column
    if (column := _BY_KEY.get(key.rstrip("0123456789"))) and column.many:
        return column
    return None
