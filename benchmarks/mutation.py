"""Mutation testing of the code that decides what a school is paid: small breakages, each of which a test must catch.

    python benchmarks/mutation.py [MODULE]... [--only TEXT]... [--jobs N]

The tests are collected once. For each mutant a fork swaps the code of one function, and runs them until one fails.
"""

import argparse
import ast
import copy
import importlib
import os
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, ModuleType

import pytest
from _pytest.runner import runtestprotocol

_PURE = ("tests/policy/test_baseline.py", "tests/policy/test_settlement.py")
_LEARNED = ("tests/engine/test_learned_baseline.py",)
_STORED = ("tests/jobs/settlement",)
_MONEY = ("tests/policy/test_closed_figures.py",)
_BOOKS = ("tests/services/test_books.py",)
TESTS_BY_MODULE = {
    "broker.policy.baseline.days": _PURE + _LEARNED + _STORED,
    "broker.policy.baseline.day_matching": _PURE + _LEARNED,
    "broker.policy.baseline.learned": _LEARNED,
    "broker.policy.baseline.methods": _LEARNED + _STORED,
    "broker.policy.baseline.profile": _LEARNED,
    "broker.policy.baseline.regression": _LEARNED,
    "broker.policy.baseline.training": _LEARNED,
    "broker.policy.metering.event_load": _PURE,
    "broker.policy.settlement.delivery": _PURE + _LEARNED,
    "broker.policy.settlement.energy": _PURE + _LEARNED,
    "broker.policy.settlement.money": _MONEY,
    "broker.policy.settlement.periods": _MONEY,
    "broker.policy.settlement.adjustments": _MONEY,
    "broker.policy.settlement.statement": _MONEY,
    "broker.services.books.adjustments": _BOOKS,
    "broker.services.books.closing": _BOOKS,
    "broker.store.records.periods": _BOOKS,
    "broker.policy.programs.site_calendar": _PURE,
    "broker.jobs.learn": _STORED,
    "broker.jobs.settle": _STORED + _BOOKS,
    "broker.jobs.settle_v1": _STORED,
    "broker.store.metering.event_load": _STORED,
    "broker.store.metering.load_reader": _STORED,
    "broker.store.metering.models": _STORED,
    "broker.store.records.participants": _STORED,
    "broker.store.records.settlements": _STORED,
}

_ROOT = Path(__file__).parents[1]
_TOO_SLOW = "nothing_that_happens"
"""The property test takes as long as the other tests together."""
_LONGEST_TEST_S = 60
_OPERATORS: dict[type[ast.AST], type[ast.AST]] = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.FloorDiv: ast.Div,
    ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.And: ast.Or, ast.Or: ast.And,
    ast.Lt: ast.LtE, ast.LtE: ast.Lt, ast.Gt: ast.GtE, ast.GtE: ast.Gt, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq,
    ast.Is: ast.IsNot, ast.IsNot: ast.Is, ast.In: ast.NotIn, ast.NotIn: ast.In,
}  # fmt: skip
_NAMES = {"min": "max", "max": "min", "any": "all", "all": "any", "minimum": "maximum", "maximum": "minimum"}

Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(frozen=True)
class Mutant:
    module: ModuleType
    path: tuple[str, ...]
    """The function's name, after its class's if it has one."""
    function: Function
    node: ast.expr | ast.stmt
    replacement: ast.AST

    def __str__(self) -> str:
        before, after = (ast.unparse(each)[:70] for each in (self.node, self.replacement))
        return f"{self.module.__name__}:{self.node.lineno} {self.path[-1]}: {before}  ->  {after}"

    def install(self) -> None:
        """Swaps the code inside the function, so that every module which has imported it runs the mutant."""
        changed = copy.deepcopy(self.function, {id(self.node): self.replacement})
        changed.decorator_list = []
        source = ast.fix_missing_locations(ast.Module([changed], []))
        defined: dict[str, FunctionType] = {}
        exec(compile(source, str(self.module.__file__), "exec"), vars(self.module), defined)
        target = self.module
        for name in self.path:
            target = vars(target)[name]
        getattr(target, "fget", target).__code__ = defined[changed.name].__code__


def mutants_of(module: ModuleType) -> Iterator[Mutant]:
    for top in ast.parse(Path(str(module.__file__)).read_bytes()).body:
        owner, members = ((top.name,), top.body) if isinstance(top, ast.ClassDef) else ((), [top])
        for function in (each for each in members if isinstance(each, Function)):
            for node in (node for statement in function.body for node in _walk(statement)):
                for replacement in _replacements(node):
                    yield Mutant(module, (*owner, function.name), function, node, replacement)


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Leaves out `strict=True`, which only guards against a mistake in the code itself."""
    if not (isinstance(node, ast.keyword) and node.arg == "strict"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _walk(child)


def _replacements(node: ast.AST) -> Iterator[ast.AST]:
    def changed(**fields: object) -> ast.AST:
        return type(node)(**dict(ast.iter_fields(node)) | fields)

    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) if type(op) in _OPERATORS:
            yield changed(op=_OPERATORS[type(op)]())
        case ast.BoolOp(values=values):
            yield from (changed(values=[*values[:at], *values[at + 1 :]]) if len(values) > 2 else values[1 - at]
                        for at in range(len(values)))  # fmt: skip
        case ast.Compare(ops=ops):
            yield from (changed(ops=[*ops[:at], _OPERATORS[type(op)](), *ops[at + 1 :]]) for at, op in enumerate(ops))
        case ast.UnaryOp(operand=operand):
            yield operand
        case ast.IfExp(body=body, orelse=otherwise):
            yield from (body, otherwise)
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield ast.Constant(value + 1)
        case ast.Name(id=name) if name in _NAMES:
            yield changed(id=_NAMES[name])
        case ast.Attribute(attr=name) if name in _NAMES:
            yield changed(attr=_NAMES[name])
        case ast.Expr(value=ast.Call() | ast.Await()) | ast.Assign(targets=[ast.Subscript()]):
            yield ast.Pass()


class Runner:
    """A pytest plugin that takes the place of its loop over the tests."""

    def __init__(self, modules: list[str], only: list[str], jobs: int) -> None:
        self._modules = modules
        self._only = only
        self._jobs = jobs
        self._kills: Counter[tuple[tuple[str, ...], int]] = Counter()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        self._tests = session.items
        session.config._tmp_path_factory.getbasetemp()  # One folder for all forks.
        _, status = os.waitpid(self._start(None), 0)
        if status or session.testsfailed:
            pytest.exit("the tests fail without any mutation; mend them first", 1)
        caught = made = 0
        for name in self._modules:
            mutants = list(mutants_of(importlib.import_module(name)))
            mutants = [each for each in mutants if not self._only or any(text in str(each) for text in self._only)]
            if not mutants:
                continue
            survivors = 0
            for survivor in self._survivors(mutants):
                print(f"  survived: {survivor}", flush=True)
                survivors += 1
            print(f"{name}: {len(mutants) - survivors} of {len(mutants)} caught", flush=True)
            caught, made = caught + len(mutants) - survivors, made + len(mutants)
        print(f"In all: {caught} of {made} caught")
        return True

    def _survivors(self, mutants: list[Mutant]) -> Iterator[Mutant]:
        waiting, running = mutants[::-1], {}
        while waiting or running:
            while waiting and len(running) < self._jobs:
                running[self._start(waiting[-1])] = waiting[-1]
                waiting.pop()
            pid, status = os.wait()
            mutant = running.pop(pid)
            if status:
                self._kills[mutant.path, os.waitstatus_to_exitcode(status) - 1] += 1
            else:
                yield mutant

    def _start(self, mutant: Mutant | None) -> int:
        """Forks a process, which exits with the number of the first test that fails, from 1, or else with 0."""
        if pid := os.fork():
            return pid
        numbers = list(range(len(self._tests)))
        if mutant:
            mutant.install()
            files = TESTS_BY_MODULE[mutant.module.__name__]
            numbers = [number for number in numbers if self._tests[number].nodeid.startswith(files)]
            # The tests that caught this function's other mutants are the likeliest to catch this one.
            numbers.sort(key=lambda number: -self._kills[mutant.path, number])
        tests = [self._tests[number] for number in numbers]
        for number, test, following in zip(numbers, tests, [*tests[1:], None], strict=True):
            signal.alarm(_LONGEST_TEST_S)
            if any(report.failed for report in runtestprotocol(test, log=False, nextitem=following)):
                os._exit(min(number + 1, 255))
        os._exit(0)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("modules", nargs="*", help="modules or packages to mutate; by default all that are listed")
    parser.add_argument("--only", action="append", default=[], help="only mutants whose description holds this text")
    parser.add_argument("--jobs", type=int, default=2, help="how many mutants run at once")
    options = parser.parse_args()
    os.chdir(_ROOT)
    modules = [name for name in TESTS_BY_MODULE if not options.modules or name.startswith(tuple(options.modules))]
    if not modules:
        parser.error(f"no such module; choose from {', '.join(TESTS_BY_MODULE)}")
    files = sorted({file for name in modules for file in TESTS_BY_MODULE[name]})
    with tempfile.TemporaryDirectory() as folder:
        quiet = ["-qq", "-s", "--tb=no", "-p", "no:cacheprovider", "-W", "ignore", f"--basetemp={folder}"]
        return pytest.main([*quiet, "-k", f"not {_TOO_SLOW}", *files], [Runner(modules, options.only, options.jobs)])


if __name__ == "__main__":
    sys.exit(main())
