"""Reads a workbook of any format (xlsx, ods or xls) as sheets of text.

Each reader keeps two things that faster ones such as calamine drop: a failed formula, which must not pass for an empty
cell, and the zeros with which a spreadsheet shows the ID 007.
"""

import io
import struct
import zipfile
import zlib

from lxml import etree

from broker.errors import BrokerError
from broker.files.spreadsheets.archive import Archive
from broker.files.spreadsheets.sheet import Sheet, SheetCollector, SizeLimits, TooLarge
from broker.i18n import Text

_ZIP = b"PK\x03\x04"
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, etree.XMLSyntaxError),
    *(ArithmeticError, EOFError, LookupError, OSError, RuntimeError, ValueError),
)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


def read_sheets(data: bytes, name: str, limits: SizeLimits) -> list[Sheet]:
    """Every sheet, in order. The content decides the format; `name` is used only in messages."""
    from broker.files.spreadsheets import ods, xls, xlsx  # They load openpyxl and xlrd, which a server seldom needs.

    collector = SheetCollector(limits)
    try:
        if data.startswith(_COMPOUND_FILE):
            xls.read(data, collector)
        else:
            with zipfile.ZipFile(io.BytesIO(data)) as file:
                read = ods.read if ods.CONTENT in file.namelist() else xlsx.read
                read(Archive(file, limits.unpacked_bytes), collector)
    except TooLarge:
        raise BrokerError(Text("file.workbook_too_large", file=name, most_mb=limits.unpacked_bytes >> 20)) from None
    except _DAMAGE:
        raise BrokerError(Text("file.damaged", file=name)) from None
    return collector.sheets
