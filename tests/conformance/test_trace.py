"""Every rule is traced to a test or a reason, and the page says so."""

import pytest

from tests.conformance.generate import PAGE, TESTS, page, untraced
from tests.conformance.marks import find_marks, marks_in
from tests.conformance.rules import Rule, read_rules

RULES = read_rules()


@pytest.fixture(scope="module")
def marks():
    return find_marks(TESTS)


def test_table_has_each_of_the_153_rules_once():
    numbers = [rule.number for rule in RULES]
    assert numbers == sorted(set(numbers))
    assert len(numbers) == 153
    assert all(set(rule.reasons) <= set(rule.faces) for rule in RULES)


def test_each_rule_has_a_test_or_a_reason_on_each_face_that_it_binds(marks):
    lacking = untraced(RULES, marks)
    assert not lacking, f"mark a test, or give a reason in tests/conformance/rules.txt: {', '.join(lacking)}"


def test_each_mark_names_a_rule_and_a_face(marks):
    known = {(rule.number, face) for rule in RULES for face in ("downstream", "upstream")}
    assert {claim: tests for claim, tests in marks.items() if claim not in known} == {}


def test_page_is_current(marks):
    current = PAGE.read_text(encoding="utf-8") == page(RULES, marks)
    assert current, "run python -m tests.conformance.generate"


def test_mark_on_one_face_does_not_cover_the_other():
    rule = Rule(1, "", "", ("downstream", "upstream"), {})
    assert untraced([rule], {(1, "downstream"): [("path", "name")]}) == ["1 upstream"]


def test_marks_are_found_however_they_are_written():
    source = """
pytestmark = pytest.mark.rule(1, face="upstream")
vtn = partial(pytest.mark.rule, face="downstream")
CASES = [pytest.param(0, marks=vtn(2))]
def ven(*numbers): return pytest.mark.rule(*numbers, face="upstream")
@ven(3, 4)
@pytest.mark.parametrize("case", CASES)
async def test_it(case): pytest.mark.rule(5, face="upstream")
"""
    claims = [(1, "upstream"), (3, "upstream"), (4, "upstream"), (2, "downstream")]
    assert marks_in(source) == [("test_it", claim) for claim in claims]
