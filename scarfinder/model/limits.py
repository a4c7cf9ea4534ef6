"""The documented size limits of models and claims, and the counters that bound the work of reading one.

A step is an estimated unit of exact arithmetic, which callers report with `add_steps`.
"""

import sys
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from scarfinder.errors import InputError

MAX_EXPRESSION_CHARACTERS = 20_000
MAX_NESTING = 40  # depth of nested brackets, calls and powers
MAX_FUNCTION_DEPTH = 6  # depth of nested functions and roots, after substituting parameters
MAX_DIGITS = 1_000  # of a number, written or computed
MAX_SCALAR_NODES = 20_000  # nodes in the tree of one value, after substituting parameters
MAX_EXPONENT = 1_000  # of a power of anything but a rational number; also the argument of exp, cosh and sinh
MAX_ROOT_DEGREE = 32  # of root(...)
MAX_LEVELS = 32
MAX_RANGE = 16  # sites that a term, a pattern or a tensor spans
MAX_PERIOD = 24  # of the coefficients, in sites
MAX_TERMS = 200  # entries of each of bulk, left, right, forbid, parameters and operators
MAX_OPERATOR_ENTRIES = 50_000  # nonzero matrix elements of one term
MAX_EXP_BLOCK = 16  # dimension of a connected block of an operator inside exp
MAX_AUTOMATON_STATES = 4_096
MAX_BOND = 128  # bond dimension of a claim
MAX_TENSORS = 64  # in a claim's head, cell or tail
MAX_CHOICES = 64  # for one tensor
MAX_MOMENTUM_ORDER = 120  # the smallest q with exp(i k q) = 1
MAX_SYMBOLS = 256
MAX_LENGTH = 1_000  # sites of a chain
MAX_COUPLING = 1e150  # magnitude of a matrix element in numerics; its inverse is the minimum
MAX_STEPS = 2_000_000  # of exact arithmetic, to read one model or one claim
MAX_SYMPY_CALLS = 4_000_000  # in the roots, functions and exponentials of one model or one claim


def create_size_error() -> InputError:
    """Return the error for a number with more than MAX_DIGITS digits."""
    return InputError(f"a number exceeds the size limit of {MAX_DIGITS} digits")


@dataclass
class _WorkCounter:
    """The work done so far to read one file."""

    step_count: int = 0
    sympy_call_count: int = 0
    counted_tasks: set[Hashable] = field(default_factory=set)


_active_counter: ContextVar[_WorkCounter | None] = ContextVar("active_counter", default=None)


@contextmanager
def count_steps() -> Iterator[None]:
    """Start a new work counter for the block, which `add_steps` checks against MAX_STEPS.

    Many expressions, each within its own limits, could still take hours together. Steps are counted instead
    of seconds so that every machine accepts the same files.
    """
    token = _active_counter.set(_WorkCounter())
    try:
        yield
    finally:
        _active_counter.reset(token)


def add_steps(steps: int) -> None:
    """Add `steps` to the active work counter, if any, and raise InputError once it exceeds MAX_STEPS."""
    if counter := _active_counter.get():
        counter.step_count += steps
        if counter.step_count > MAX_STEPS:
            raise InputError(f"evaluating this takes more than the limit of {MAX_STEPS:,} steps")


def add_steps_once(task: Hashable, steps: int) -> None:
    """Add `steps` only on the first call with the key `task`, for a computation whose result is cached."""
    counter = _active_counter.get()
    if counter and task not in counter.counted_tasks:
        counter.counted_tasks.add(task)
        add_steps(steps)


class _CallLimitExceeded(BaseException):
    """Aborts SymPy. It does not derive from Exception, which SymPy might catch."""


@contextmanager
def bound_sympy_calls(description: str) -> Iterator[None]:
    """Abort the block once the work counter exceeds MAX_SYMPY_CALLS Python calls, counted by `sys.settrace`.

    This bounds SymPy algorithms whose cost cannot be estimated beforehand.

    Args:
        description: What the block computes, such as "exp(...)", for error messages.

    Raises:
        InputError: If the count exceeds MAX_SYMPY_CALLS, or SymPy cannot complete the computation.
    """
    from sympy.polys.polyerrors import BasePolynomialError

    from scarfinder.exact.extension import FieldError

    counter = _active_counter.get() or _WorkCounter()
    previous_tracer = sys.gettrace()

    def count_call(*_: object) -> None:
        counter.sympy_call_count += 1
        if counter.sympy_call_count > MAX_SYMPY_CALLS:
            raise _CallLimitExceeded

    try:
        sys.settrace(count_call)
        try:
            yield
        finally:
            sys.settrace(previous_tracer)
    except _CallLimitExceeded:
        raise InputError(f"{description} exceeds the limit on the work of exact arithmetic") from None
    except FieldError as error:
        raise InputError(f"{description} exceeds the limits of exact arithmetic: {error}") from None
    except TypeError, NotImplementedError, RecursionError, ArithmeticError, BasePolynomialError:
        raise InputError(f"{description} cannot be evaluated exactly; write it another way") from None
