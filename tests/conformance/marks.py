"""Finds the tests' `rule` marks in their source, without importing them."""

import ast
from collections import defaultdict


def find_marks(folder):
    """The tests, as (path, name), of each (rule, face)."""
    found = defaultdict(list)
    for path in sorted(folder.rglob("test_*.py")):
        for name, claim in marks_in(path.read_text(encoding="utf-8")):
            found[claim].append((path.relative_to(folder.parent).as_posix(), name))
    return dict(found)


def marks_in(source):
    """Follows a module's own names: a shorthand for the mark, a list of marked parameters, and `pytestmark`."""
    body = ast.parse(source).body
    tests = [node for node in body if getattr(node, "name", "").startswith("test_")]
    defined = {name: node for node in body if node not in tests and (name := _name_defined_by(node))}
    shorthands = {name: face for name, node in defined.items() if (face := _face_of_shorthand(node))}

    def claims(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and (_is_mark(node.func) or getattr(node.func, "id", "") in shorthands):
                face = _face_in(node) or shorthands.get(getattr(node.func, "id", ""))
                yield from ((ast.literal_eval(number), face) for number in node.args)
            elif isinstance(node, ast.Name) and isinstance(defined.get(node.id), ast.Assign):
                if node.id not in shorthands and isinstance(node.ctx, ast.Load):
                    yield from claims(defined[node.id].value)

    for_all = [defined["pytestmark"].value] if "pytestmark" in defined else []
    return [
        (test.name, claim)
        for test in tests
        for claim in dict.fromkeys(claim for tree in (*for_all, *test.decorator_list) for claim in claims(tree))
    ]


def _name_defined_by(node):
    return getattr(node.targets[0], "id", None) if isinstance(node, ast.Assign) else getattr(node, "name", None)


def _is_mark(node):
    return isinstance(node, ast.Attribute) and ast.unparse(node).endswith("mark.rule")


def _face_in(call):
    return next((getattr(each.value, "value", None) for each in call.keywords if each.arg == "face"), None)


def _face_of_shorthand(definition):
    """The face of a function or `partial` that fills it in, and leaves the numbers to its caller."""
    for call in (node for node in ast.walk(definition) if isinstance(node, ast.Call)):
        passes_on = _is_mark(call.func) and any(isinstance(argument, ast.Starred) for argument in call.args)
        if passes_on or any(map(_is_mark, call.args)):
            return _face_in(call)
    return None
