"""Finds the tests' `rule` marks in their source, without importing them."""

import ast
from collections import defaultdict


def find_marks(folder):
    """The tests, as (path, name), of each (rule, face)."""
    found = defaultdict(list)
    shared = {
        f"{folder.name}.support.{path.stem}": _shorthands(ast.parse(path.read_bytes()).body)
        for path in folder.glob("support/*.py")
    }
    for path in sorted(folder.rglob("test_*.py")):
        for name, claim in marks_in(path.read_bytes(), shared):
            found[claim].append((path.relative_to(folder.parent).as_posix(), name))
    return dict(found)


def marks_in(source, imported=None):
    """Follows a module's names: a shorthand for the mark, a list of marked parameters, and `pytestmark`."""
    body = ast.parse(source).body
    tests = [node for node in body if getattr(node, "name", "").startswith("test_")]
    defined = {name: node for node in body if node not in tests and (name := _name_defined_by(node))}
    shorthands = _shorthands(body) | {
        alias.asname or alias.name: face
        for node in body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if (face := (imported or {}).get(node.module, {}).get(alias.name))
    }
    values = {
        name: node.value for name, node in defined.items() if isinstance(node, ast.Assign) and name not in shorthands
    }

    def claims(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and (_is_mark(node.func) or getattr(node.func, "id", "") in shorthands):
                face = _face_in(node) or shorthands.get(getattr(node.func, "id", ""))
                yield from ((ast.literal_eval(number), face) for number in node.args)
            elif isinstance(node, ast.Name) and node.id in values:
                yield from claims(values[node.id])

    for_all = [values["pytestmark"]] if "pytestmark" in values else []
    return [
        (test.name, claim)
        for test in tests
        for claim in dict.fromkeys(claim for tree in (*for_all, *test.decorator_list) for claim in claims(tree))
    ]


def _shorthands(body):
    return {name: face for node in body if (name := _name_defined_by(node)) and (face := _face_of_shorthand(node))}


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
