"""Mutation test of the kernel: remove each of its checks in turn, and require that a test then fails.

The tests are those of tests/kernel/test_kernel_checks.py, each of which expects a rejection for one reason.
A check is a call that may reject, a `raise`, either side of an `and` in a `require`, or the requirement
that a number be a constant. Only the tests whose rejection passes through the check's line are run again.
"""

import ast
import copy
import re
import sys
import traceback
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))

from certificate_forgeries import FORGERIES, iter_malformed_cases  # noqa: E402

RETURNS_FIRST_ARGUMENT = {"require_type", "require_int", "require_keys"}
CHECK_NAME = re.compile("_?require.*|check_growth|check_polynomial|check_eigenstate")


def iter_replacements(node, is_statement):
    """Yield AST nodes that can replace `node`, each with one check less.

    Args:
        is_statement: Whether `node` is an expression whose value is discarded.
    """
    if isinstance(node, ast.Raise) and isinstance(node.exc, ast.Call):
        yield ast.Pass()
    if not isinstance(node, ast.Call):
        return
    name = getattr(node.func, "id", getattr(node.func, "attr", ""))
    if name in RETURNS_FIRST_ARGUMENT:
        yield node.args[0]
    elif name == "require_match":
        pattern, text = map(ast.unparse, node.args[:2])
        yield ast.parse(f"re.match({pattern} + '|', {text})", mode="eval").body
    elif name == "parse_constant":
        yield ast.Call(ast.Attribute(node.func.value, "parse", ast.Load()), node.args, [])
    elif is_statement and CHECK_NAME.fullmatch(name):
        yield ast.Constant(None)
    condition = node.args[0] if name == "require" else None
    if isinstance(condition, ast.BoolOp) and isinstance(condition.op, ast.And):
        for index in range(len(condition.values)):
            operands = list(condition.values)
            operands[index] = ast.Constant(True)
            yield ast.Call(node.func, [ast.BoolOp(ast.And(), operands), node.args[1]], [])


def iter_mutants(tree):
    """Yield (node, replacement) for each mutant. `tree` is mutated in place until the next is requested."""
    parents = list(ast.walk(tree))
    statement_ids = {id(parent.value) for parent in parents if isinstance(parent, ast.Expr)}
    for parent in parents:
        for field, value in ast.iter_fields(parent):
            for index, node in enumerate(value) if isinstance(value, list) else [(None, value)]:
                for replacement in list(iter_replacements(node, id(node) in statement_ids)):
                    mutated = (
                        replacement if index is None else [*value[:index], replacement, *value[index + 1 :]]
                    )
                    setattr(parent, field, mutated)
                    yield node, replacement
                    setattr(parent, field, value)


def load_kernel(tree):
    """Execute the module `tree`, and return its globals."""
    namespace = {"__name__": "kernel"}
    exec(compile(ast.fix_missing_locations(tree), "kernel", "exec"), namespace)
    return namespace


def run_case(kernel, reason, data):
    """Return whether `kernel` rejects `data` for `reason`, and the line numbers in the traceback."""
    try:
        kernel["check"](**copy.deepcopy(data))
    except Exception as error:  # a kernel without a check may crash, and that too fails the test
        has_passed = isinstance(error, kernel["VerificationError"]) and re.search(reason, str(error))
        return bool(has_passed), {frame.lineno for frame in traceback.extract_tb(error.__traceback__)}
    return False, set()


def main():
    tree = ast.parse((ROOT / "scarfinder" / "kernel.py").read_text("utf-8"))
    kernel = load_kernel(tree)
    cases_by_line = defaultdict(list)
    for case in [*FORGERIES, *iter_malformed_cases()]:
        has_passed, lines = run_case(kernel, *case)
        assert has_passed, case
        for line in lines:
            cases_by_line[line].append(case)
    mutant_count = survivor_count = 0
    for node, replacement in iter_mutants(tree):
        mutant_count += 1
        cases = [case for line in range(node.lineno, node.end_lineno + 1) for case in cases_by_line[line]]
        mutant = load_kernel(tree)
        if all(run_case(mutant, *case)[0] for case in cases):
            survivor_count += 1
            print(
                f"line {node.lineno}: no test fails with {ast.unparse(replacement)} for {ast.unparse(node)}"
            )
    print(f"{mutant_count - survivor_count} of {mutant_count} removals fail a test")
    return bool(survivor_count)


if __name__ == "__main__":
    sys.exit(main())
