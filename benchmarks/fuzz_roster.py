"""Feeds the roster reader damaged files. It may only refuse clearly, or give sites that survive an export."""

import argparse
import io
import random
import sys
import tempfile
import time
import traceback
import zipfile
from collections import Counter
from collections.abc import Callable
from datetime import date
from itertools import count
from pathlib import Path
from typing import AnyStr

import openpyxl

from broker.files.sites.roster import RosterError, read_roster, write_roster

ROSTER = """Schools, 2026
site_id,name,ven_id,program,capacity_kw,fingerprint,group,xmpp_address,push_url,profile,signatures,excluded_dates,retired
007,大安國小,VEN_1,shed,200.5,0A:1B:2C:3D:4E:5F:60:71:82:93,north,a@x.example,https://a.example:8443/x,2.0b,required,115/5/29,no
S2,"許厝國中, 分校",VEN_2,cycle,"1,200",112233445566778899aa,,,,2.0a,,2026-06-01 2026/6/2,yes
"""
PIECES = [
    *"\"',;\t|\n\r\x00\x1a =+-@#.:/[]<>&_eE09０，．²٣İß\u0301\u200b\u202e\u3000\ufeff\U0001f3eb",
    *(
        "nan",
        "inf",
        "1e999",
        "-1",
        "9" * 400,
        "9" * 5000,
        '="',
        "_x000D_",
        "#N/A",
        "xmpp:",
        "民國",
        "年",
        "合計",
        " kW",
    ),
    *(' t="s"', ' t="b"', ' t="d"', ' s="1"', "<f/>", "<v/>", "<c/>", "<row/>", "<is/>", "&#0;", "&a;", "../", "XFD"),
]
SHEET, LINKS = "xl/worksheets/sheet1.xml", "xl/_rels/workbook.xml.rels"
ENCODINGS = ["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp950", "gbk"]


def workbook_parts() -> dict[str, str]:
    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.append(["site_id", "name", "ven_id", "program", "capacity_kw", "excluded_dates", "retired"])
    sheet.append([7, "大安國小", "VEN_1", "shed", 200.5, date(2026, 5, 29), False])
    sheet["A2"].number_format = "000"
    out = io.BytesIO()
    book.save(out)
    with zipfile.ZipFile(out) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist() if not name.startswith("docProps")}
    # Excel keeps text in a shared table, which openpyxl does not write.
    parts["xl/strings.xml"] = "<sst><si><r><t>VEN</t></r><r><t>_1</t></r></si></sst>"
    link = '<Relationship Id="s" Type="x/sharedStrings" Target="strings.xml"/></Relationships>'
    parts[LINKS] = parts[LINKS].replace("</Relationships>", link)
    parts[SHEET] = parts[SHEET].replace('"inlineStr"><is><t>VEN_1</t></is>', '"s"><v>0</v>')
    return parts


def mutate(content: AnyStr, rng: random.Random, piece: Callable[[], AnyStr]) -> AnyStr:
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, source = rng.randrange(len(content) + 1), rng.randrange(len(content) + 1)
        new = rng.choice([piece(), piece(), content[:0], content[source : source + rng.randrange(40)]])
        content = content[:at] + new + content[at + rng.choice([0, 0, 1, 3, 20]) :]
    return content


def damaged_file(rng: random.Random, parts: dict[str, str]) -> bytes:
    def piece() -> str:
        return rng.choice(PIECES)

    if rng.random() < 0.6:
        text = mutate(ROSTER.replace(",", rng.choice(",,;\t")), rng, piece)
        data = text.encode(rng.choice(ENCODINGS), "replace")
    else:
        victim = rng.choice([*parts, *[SHEET] * len(parts)])
        out = io.BytesIO()
        with zipfile.ZipFile(out, "w") as archive:
            for name, text in parts.items():
                content = mutate(text, rng, piece) if name == victim else text
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        data = out.getvalue()
    return mutate(data, rng, lambda: rng.randbytes(rng.randint(1, 4))) if rng.random() < 0.2 else data


def outcome(data: bytes) -> str:
    try:
        sites = read_roster(data, "fuzzed")
    except RosterError as error:
        lines = str(error).split("\n")
        assert len(lines) == len(error.problems), error
        assert all(line.startswith("fuzzed") and line.isprintable() and len(line) < 1000 for line in lines), error
        return "refused"
    assert read_roster(write_roster(sites, "csv"), "exported") == sites
    return "read"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    parts, outcomes, seen = workbook_parts(), Counter[str](), set[object]()
    deadline = time.monotonic() + options.seconds
    for case in count():
        if time.monotonic() > deadline:
            break
        data = damaged_file(random.Random(f"{options.seed}/{case}"), parts)
        try:
            outcomes[outcome(data)] += 1
        except Exception as error:
            outcomes["crashed"] += 1
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (place := (type(error), frame.filename, frame.lineno)) not in seen:
                seen.add(place)
                kept = Path(tempfile.gettempdir(), f"roster-crash-{options.seed}-{case}")
                kept.write_bytes(data)
                print(f"{kept}:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
    print(f"seed {options.seed}, {options.seconds:g} s, {outcomes.total()} files: {dict(outcomes)}")
    return 1 if seen else 0


if __name__ == "__main__":
    sys.exit(main())
