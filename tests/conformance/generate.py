"""Writes docs/conformance.md, and prints the rules that lack a test: python -m tests.conformance.generate"""

from itertools import groupby
from pathlib import Path

from tests.conformance.marks import find_marks
from tests.conformance.rules import read_rules

TESTS = Path(__file__).parents[1]
PAGE = TESTS.parent / "docs" / "conformance.md"


def untraced(rules, marks):
    return [
        f"{rule.number} {face}"
        for rule in rules
        for face in rule.faces
        if (rule.number, face) not in marks and face not in rule.reasons
    ]


def page(rules, marks):
    lines = [Path(__file__).with_name("preface.md").read_text(encoding="utf-8").rstrip()]
    for section, members in groupby(rules, lambda rule: rule.section):
        lines += ["", f"## Rules: {section}", "", "| Rule | Summary | Face | Test, or why it cannot apply |"]
        lines.append("| --- | --- | --- | --- |")
        for rule in members:
            heading = f"{rule.number} | {rule.summary}"
            for face in rule.faces:
                tests = "<br>".join(_link(*test) for test in marks.get((rule.number, face), ()))
                lines.append(f"| {heading} | {face} | {tests or rule.reasons.get(face, '**No test.**')} |")
                heading = "|"
    return "\n".join(lines) + "\n"


def _link(path, name):
    return f"[`{name}`](../{path})"


if __name__ == "__main__":
    rules, marks = read_rules(), find_marks(TESTS)
    PAGE.write_text(page(rules, marks), encoding="utf-8")
    if lacking := untraced(rules, marks):
        raise SystemExit(f"These rules have neither a test nor a reason: {', '.join(lacking)}")
