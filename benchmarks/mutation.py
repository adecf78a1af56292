"""Mutation testing: make one small fault at a time, and see whether a test notices.

    python benchmarks/mutation.py nvpulse/drivers/rig.py --tests tests/instruments/test_rig.py

The tests run once under coverage. Each mutant then replaces one function's code in a forked copy
of this process and meets the tests that reach its line, quickest first. That takes about a second,
where tools that start Python anew spend five on importing QCoDeS and numba. It needs fork, so it
does not run on Windows. Compiled kernels and tests that start a new process see no mutant.
"""

import argparse
import ast
import gc
import importlib
import multiprocessing
import os
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import coverage
import pytest
from _pytest.runner import runtestprotocol

SWAPS = {
    ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt, ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq, ast.In: ast.NotIn, ast.NotIn: ast.In, ast.Add: ast.Sub, ast.Sub: ast.Add,
    ast.Mult: ast.Div, ast.Div: ast.Mult, ast.And: ast.Or, ast.Or: ast.And,
}  # fmt: skip


@dataclass(frozen=True)
class Mutant:
    """The node at `index`, in the order of `ast.walk`, becomes `new`."""

    path: Path
    line: int
    index: int
    old: str
    new: ast.AST

    def __str__(self) -> str:
        return f"{self.path}:{self.line}: {self.old[:70]}  ->  {ast.unparse(self.new)[:70]}"


def faults(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.Compare(left, [op], right) if type(op) in SWAPS:
            yield ast.Compare(left, [SWAPS[type(op)]()], right)
        case ast.BinOp(left, op, right) if type(op) in SWAPS:
            yield ast.BinOp(left, SWAPS[type(op)](), right)
        case ast.AugAssign(target, op, value) if type(op) in SWAPS:
            yield ast.AugAssign(target, SWAPS[type(op)](), value)
        case ast.BoolOp(op, values):
            yield ast.BoolOp(SWAPS[type(op)](), values)
        case ast.Constant(bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(int(value) | float(value)):
            yield ast.Constant(2 * value or 1)
        case ast.Raise() | ast.Expr(ast.Call()):
            yield ast.Pass()


def mutants_of(path: Path) -> Iterator[Mutant]:
    """Faults in the bodies of functions. The wording of messages is left alone."""
    tree = ast.parse(path.read_text("utf-8"))
    nodes = list(ast.walk(tree))
    bodies = [s for n in nodes if isinstance(n, ast.FunctionDef) for s in n.body]
    texts = [n for n in nodes if isinstance(n, ast.JoinedStr)]
    inside, wording = ({id(n) for top in tops for n in ast.walk(top)} for tops in (bodies, texts))
    for index, node in enumerate(nodes):
        if id(node) in inside and id(node) not in wording:
            for new in faults(node):
                yield Mutant(path, node.lineno, index, " ".join(ast.unparse(node).split()), new)


def install(mutant: Mutant) -> None:
    """Give every live function of the mutant's module its mutated code."""
    tree = ast.parse(mutant.path.read_text("utf-8"))
    target = list(ast.walk(tree))[mutant.index]

    class Replacer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            return ast.copy_location(mutant.new, node) if node is target else super().visit(node)

    def nested(code: CodeType) -> Iterator[CodeType]:
        yield code
        for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
            yield from nested(inner)

    file = str(mutant.path.resolve())
    module = compile(ast.fix_missing_locations(Replacer().visit(tree)), file, "exec")
    codes = {(code.co_qualname, code.co_firstlineno): code for code in nested(module)}
    for function in gc.get_objects():
        if type(function) is FunctionType and (old := function.__code__).co_filename == file:
            new = codes.get((old.co_qualname, old.co_firstlineno), old)
            if "<lambda>" not in old.co_qualname and new.co_freevars == old.co_freevars:
                function.__code__ = new


def forked(work: Callable[[], Any], seconds: float | None) -> Any:
    """What `work` returns in a child process, or None if that dies or takes too long."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if (child := os.fork()) == 0:
        try:
            os.setsid()
            sender.send(work())
        finally:
            os._exit(0)
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        os.killpg(child, signal.SIGKILL)
        os.waitpid(child, 0)


def passes(item: pytest.Item, following: pytest.Item | None) -> bool:
    return not any(each.failed for each in runtestprotocol(item, log=False, nextitem=following))


class Mutating:
    """A pytest plug-in that runs mutants in place of the usual loop over the tests."""

    def __init__(self, paths: list[Path], count: int, seconds: float, seed: int) -> None:
        self.paths, self.seconds = paths, seconds
        self.mutants = [mutant for path in paths for mutant in mutants_of(path)]
        self.chosen = random.Random(seed).sample(self.mutants, min(count, len(self.mutants)))

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        items = session.items
        for path in self.paths:
            importlib.import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
        durations, reach = forked(lambda: self._survey(items), None)
        verdicts: Counter[str] = Counter()
        for mutant in sorted(self.chosen, key=lambda each: (each.path, each.line)):
            tests = [k for k in reach[mutant.path].get(mutant.line, ()) if k in durations]
            verdict = self._verdict(mutant, items, sorted(tests, key=durations.get), durations)
            verdicts[verdict] += 1
            if verdict != "killed":
                print(f"{verdict}: {mutant}", flush=True)
        print(f"{len(self.chosen)} of {len(self.mutants)} mutants: {dict(verdicts)}")
        return True

    def _survey(self, items: list[pytest.Item]) -> tuple[dict[int, float], dict[Path, Any]]:
        """How long each passing test takes, and which tests reach each line."""
        files = {path: str(path.resolve()) for path in self.paths}
        tracer = coverage.Coverage(data_file=None, include=list(files.values()))
        durations = {}
        with tracer.collect():
            for number, (item, following) in enumerate(zip(items, [*items[1:], None], strict=True)):
                tracer.switch_context(str(number))
                started = time.monotonic()
                if passes(item, following):
                    durations[number] = time.monotonic() - started
                else:
                    print(f"left out, since it fails without a mutant: {item.nodeid}", flush=True)
        lines = {path: tracer.get_data().contexts_by_lineno(file) for path, file in files.items()}
        return durations, {
            path: {line: [int(k) for k in tests if k] for line, tests in found.items()}
            for path, found in lines.items()
        }

    def _verdict(
        self, mutant: Mutant, items: list[pytest.Item], tests: list[int], took: dict[int, float]
    ) -> str:
        if not tests:
            return "not reached"
        chosen = [k for n, k in enumerate(tests) if sum(map(took.get, tests[:n])) < self.seconds]

        def survives() -> bool:
            install(mutant)
            run = [items[k] for k in chosen]
            return all(map(passes, run, [*run[1:], None]))

        outcome = forked(survives, 30 + 5 * sum(map(took.get, chosen)))
        if outcome:
            return "survived" if chosen == tests else "survived the quickest tests"
        return "hung or crashed" if outcome is None else "killed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", nargs="+", type=Path, help="relative to the checkout")
    parser.add_argument("--tests", nargs="+", required=True, help="files, folders or node ids")
    parser.add_argument("--mutants", type=int, default=60, help="a random choice of so many")
    parser.add_argument("--seconds", type=float, default=10, help="of tests for each mutant")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    plugin = Mutating(given.sources, given.mutants, given.seconds, given.seed)
    sys.exit(pytest.main(["-qq", "-p", "no:cacheprovider", *given.tests], plugins=[plugin]))


if __name__ == "__main__":
    main()
