"""What the headings of a meter file mean, in English and Chinese."""

import re
from enum import Enum, auto

from broker.files.meter_history.schools import NameKind
from broker.files.meter_history.values import split_unit
from broker.files.sites.columns import COLUMNS, heading_key


class Role(Enum):
    DATE = auto()
    END_DATE = auto()
    TIME = auto()
    """A time, or a date with a time, of which the heading does not say whether it starts or ends the interval."""
    START = auto()
    END = auto()
    VALUE = auto()
    UNIT = auto()
    QUALITY = auto()
    COMMODITY = auto()
    OTHER = auto()
    """Known to be neither a school nor its readings."""


_HEADINGS = {
    Role.DATE: "date day read_date reading_date consumption_date usage_date settlement_date start_date interval_date "
    "日期 用電日期 資料日期 抄表日期 讀表日期 紀錄日期 記錄日期 開始日期 起始日期 年月日",
    Role.END_DATE: "end_date 結束日期",
    Role.TIME: "time timestamp ts datetime date_and_time dttm read_datetime reading_datetime read_time reading_time "
    "local_time time_of_day hour interval period 時間 日期時間 時間戳記 時間戳 時刻 時段 小時 資料時間 用電時間 "
    "讀表時間 抄表時間 紀錄時間 記錄時間 量測時間 时间",
    Role.START: "start from begin start_time start_datetime start_date_time starts_at start_at started_at dtstart "
    "interval_start interval_start_time interval_beginning period_start period_from hour_beginning time_from "
    "開始 開始時間 起始時間 起 時間起 起時 開始時刻 區間開始 时间起 开始时间",
    Role.END: "end to until end_time end_datetime ends_at end_at ended_at dtend interval_end interval_end_time "
    "interval_ending period_end period_ending period_to hour_ending he time_to "
    "結束 結束時間 截止時間 迄 時間迄 迄時 結束時刻 區間結束 结束时间",
    Role.VALUE: "value values reading usage consumption energy load demand power import quantity amount electricity "
    "active_energy active_power net_usage 用電 用電量 耗電量 電量 用量 數值 讀值 需量 平均需量 負載 功率 電能 用电量",
    Role.UNIT: "unit units uom unit_of_measure 單位",
    Role.QUALITY: "quality read_type reading_type reading_quality data_quality quality_flag status flag "
    "品質 資料品質 狀態 資料狀態",
    Role.COMMODITY: "type commodity fuel fuel_type utility service 能源別",
    Role.OTHER: "total totals sum total_units daily_total average weekday day_of_week notes note remarks comment cost "
    "temperature postcode row index no 合計 總計 小計 平均 星期 備註 序號 項次 溫度 氣溫",
}
_NAMES = {
    NameKind.SITE_ID: "site_code school_code 學校ID",
    NameKind.METER_ID: "m1_code1",
    NameKind.NAME: "戶名 用戶名稱 學校全名",
    NameKind.ANY: "school site site_ref location building facility premises 學校 場域 站點 用戶",
}
_ROLES = {heading_key(word): role for role, words in _HEADINGS.items() for word in words.split()}
_KINDS = {heading_key(word): kind for kind, words in _NAMES.items() for word in words.split()} | {
    heading_key(word): NameKind(column.name)
    for column in COLUMNS
    if column.name in ("site_id", "name", "meter_id")
    for word in (column.name, *column.aliases.split())
}
_REMARK = re.compile(r"[(（\[].*|[_ ](utc|gmt|local)$", re.IGNORECASE)
_IN_UTC = re.compile(r"(?<![a-z])(utc|gmt)(?! ?[-+])(?![a-z])", re.IGNORECASE)
_OFFSET = re.compile(r"(?:utc|gmt) ?[-+][\d:]+", re.IGNORECASE)
_NOT_LOAD = re.compile(
    "export|generat|solar|cumul|register|odometer|kva|reactive|cost|price|max|peak|contract|capacity"
    "|累計|累積|指數|發電|售電|逆送|躉售|無效|虛功|最高|最大|契約|容量|電費"
)
_NUMBERED = re.compile(r"(?:|p|period|hh|he|h|hr|hour|i|int|interval|v|value|t|第|時段)(\d{1,4})(?:期|段|筆|時段)?")
_TOTALS = {"total", "totals", "sum", "subtotal", "average", "合計", "總計", "小計", "平均"}
_OTHER_COMMODITY = re.compile("gas|water|瓦斯|天然氣|自來水")


def role_of(heading: str) -> Role | None:
    words, unit = split_unit(heading)
    key = heading_key(words)
    if _NOT_LOAD.search(key):
        return Role.OTHER
    return (
        _ROLES.get(key) or _ROLES.get(heading_key(_REMARK.sub("", words))) or (Role.VALUE if unit and not key else None)
    )


def name_kind(heading: str) -> NameKind | None:
    return _KINDS.get(heading_key(heading)) or _KINDS.get(heading_key(_REMARK.sub("", heading)))


def interval_number(heading: str) -> int | None:
    """The 7 of a heading such as kWh_7, P07 or 7."""
    words = split_unit(heading).words
    found = None if re.search(r"\d[:.,：時]\d", words) else _NUMBERED.fullmatch(heading_key(words))
    return int(found[1]) if found else None


def zone_in(heading: str) -> str | None:
    """The offset that a heading such as "Time (UTC+8)" states."""
    found = _OFFSET.search(heading) or _IN_UTC.search(heading)
    return found[0] if found else None


def is_total(cell: str) -> bool:
    return heading_key(cell) in _TOTALS


def is_other_commodity(cell: str) -> bool:
    return bool(_OTHER_COMMODITY.search(cell.lower()))
