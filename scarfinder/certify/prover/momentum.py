"""The local identity for a state with a momentum, which holds only in the sum over translations.

The windows that contain the whole head are translates of one another, so their identities are summed with
phases. For a head D of one tensor, and windows of two, that is the equation of an exact excitation:

    residual(D A) + z residual(A D)  =  Y A - z A Y  +  z B D - D B,     z = exp(i k),

with the currents B on the cell and Y on the head. It is linear and sparse. Only the equations that are
linked to the local residual by shared unknowns are generated, which selects one sector of a conserved charge.
A subwindow is a window without its first or its last tensor.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import Any

import sympy as sp

from scarfinder.certify.prover.chain import ExactChain, contract_tensors
from scarfinder.certify.prover.windows import Window, Windows, WindowTooLargeError
from scarfinder.exact.extension import Scalar
from scarfinder.exact.linear import (
    ONE,
    Vector,
    add_scaled,
    compute_null_space,
    find_proportionality_factor,
    scale_vector,
    sum_by_key,
)
from scarfinder.model.claim_tensors import Tensor
from scarfinder.model.operators import Word

_MAX_EQUATIONS = 400_000

type _EquationKey = tuple[int, int, Word, int]  # the index of a group of windows; row, word, column
type _Unknown = tuple[Window, int, Word, int]  # an entry of B: its subwindow; row, word, column


class _SparseElimination:
    """Incremental Gauss-Jordan elimination of equations {unknown: coefficient, None: constant}.

    Attributes:
        solved: {eliminated unknown: its value as {free unknown: coefficient, None: constant}}.
    """

    def __init__(self) -> None:
        self.solved: dict[_Unknown, Vector] = {}
        self._dependents: dict[Any, set[_Unknown]] = defaultdict(set)  # the solved unknowns that may use each
        self._insertion_order: dict[Any, int] = {None: 0}

    def add_equation(self, equation: Vector) -> bool:
        """Eliminate one unknown by `equation` = 0. Return False if it contradicts the earlier equations."""
        remainder: Vector = {}
        for unknown, coefficient in equation.items():
            self._insertion_order.setdefault(unknown, len(self._insertion_order))
            add_scaled(remainder, coefficient, self.solved.get(unknown, {unknown: ONE}))
        # Solving for the newest unknown keeps the combinations short.
        pivot = max(remainder, key=self._insertion_order.__getitem__, default=None)
        if pivot is None:
            return not remainder
        factor = -1 / remainder.pop(pivot)
        solution = self.solved[pivot] = scale_vector(remainder, factor)
        dependents = [other for other in self._dependents.pop(pivot, ()) if pivot in self.solved[other]]
        for other in dependents:
            add_scaled(self.solved[other], self.solved[other].pop(pivot), solution)
        for unknown in solution:
            self._dependents[unknown].update([pivot, *dependents])
        return True


def group_translated_windows(windows: Windows) -> list[list[tuple[Window, int]]]:
    """Return groups of (window, offset) that are translates of each other, whose local identities are summed.

    `offset` is the number of the window's sites before the bond between tail and head. A window that does not
    contain all of `chain.tail + chain.head` forms its own group, with offset 0.
    """
    chain = windows.chain
    groups: dict[Any, list[tuple[Window, int]]] = defaultdict(list)
    defect = [tensor.name for tensor in chain.tail + chain.head]
    for window in windows.all:
        names = [name.lstrip("|") for name, _ in window]
        defect_index = next((k for k in range(len(names)) if names[k : k + len(defect)] == defect), None)
        if defect_index is None:
            groups[window].append((window, 0))
        else:
            _, phase = window[0]
            offset = windows.count_sites(window[: defect_index + len(chain.tail)])
            groups[defect_index % len(chain.cell), phase].append((window, offset))
    return list(groups.values())


class _SummedIdentity:
    """The sparse linear system for B: one equation for each entry of each group's sum of local identities."""

    def __init__(self, windows: Windows) -> None:
        self.windows = windows
        self._groups = group_translated_windows(windows)
        self._group_indices = {
            window: index for index, group in enumerate(self._groups) for window, _ in group
        }
        self._entries_by_row: dict[tuple[str, int], list[tuple[Word, int, Scalar]]] = defaultdict(list)
        self._entries_by_column: dict[tuple[str, int], list[tuple[Word, int, Scalar]]] = defaultdict(list)
        for name, tensor in windows.tensors.items():
            for (row, word, column), value in tensor.entries.items():
                self._entries_by_row[name, row].append((word, column, value))
                self._entries_by_column[name, column].append((word, row, value))

    def iter_inhomogeneous_keys(self) -> Iterator[_EquationKey]:
        """Yield the keys of the equations to which some window's local residual contributes."""
        for window, group_index in self._group_indices.items():
            for row, word, column in self.windows.compute_local_residual(window):
                yield group_index, row, word, column

    def _compute_translation_factor(self, word: Word, offset: int) -> Scalar:
        """Return phase**offset, negated if `windows.twisted` and `word[:offset]` has odd parity."""
        chain = self.windows.chain
        phase: Scalar = chain.phase
        sign = -1 if self.windows.twisted and chain.get_parity(word[:offset]) else 1
        return phase**offset * sign

    def build_equation(self, key: _EquationKey) -> Vector:
        """Return entry `key` of Σ (local residual - B A + A B) as {unknown: factor, None: constant}."""
        group_index, row, word, column = key
        terms: list[tuple[_Unknown | None, Scalar]] = []
        for window, offset in self._groups[group_index]:
            weight = self._compute_translation_factor(word, offset)
            residual = self.windows.compute_local_residual(window)
            terms.append((None, weight * residual.get((row, word, column), 0)))
            for suffix, bond, value in self._entries_by_column[window[-1][0], column]:
                if word[-len(suffix) :] == suffix:
                    terms.append(((window[:-1], row, word[: -len(suffix)], bond), -weight * value))
            for prefix, bond, value in self._entries_by_row[window[0][0], row]:
                if word[: len(prefix)] == prefix:
                    terms.append(((window[1:], bond, word[len(prefix) :], column), weight * value))
        return sum_by_key(terms)

    def iter_equation_keys(self, unknown: _Unknown) -> Iterator[_EquationKey]:
        """Yield the keys of the equations in which `unknown` may occur."""
        subwindow, row, word, column = unknown
        for window, group_index in self._group_indices.items():
            if window[:-1] == subwindow:
                for suffix, next_column, _ in self._entries_by_row[window[-1][0], column]:
                    yield group_index, row, word + suffix, next_column
            if window[1:] == subwindow:
                for prefix, previous_row, _ in self._entries_by_column[window[0][0], row]:
                    yield group_index, previous_row, prefix + word, column


def solve_summed_current(windows: Windows) -> dict[Window, Vector] | None:
    """Solve the local identity, summed over translations, for the current B.

    Returns:
        {window[:-1]: B as {(row, word, column): value}}, or None if the equations are inconsistent.

    Raises:
        WindowTooLargeError: The system has too many equations.
    """
    system = _SummedIdentity(windows)
    elimination = _SparseElimination()
    seen_unknowns: set[_Unknown | None] = {None}
    seen_keys: set[_EquationKey] = set()
    for initial_key in system.iter_inhomogeneous_keys():
        queue = [initial_key]
        for key in queue:  # `queue` grows during the loop
            _, _, word, _ = key
            if key in seen_keys or not windows.is_allowed(word):
                continue
            windows.chain.deadline.check()
            seen_keys.add(key)
            if len(seen_keys) > _MAX_EQUATIONS:
                raise WindowTooLargeError
            equation = system.build_equation(key)
            if not elimination.add_equation(equation):
                return None
            for unknown in equation:
                if unknown not in seen_unknowns:
                    seen_unknowns.add(unknown)
                    queue += system.iter_equation_keys(unknown)
    currents: dict[Window, Vector] = {window[:-1]: {} for window in windows.all}
    for (subwindow, row, word, column), solution in elimination.solved.items():
        if None in solution:  # the free unknowns are set to zero
            currents[subwindow][row, word, column] = solution[None]
    return currents


def find_primitive_cell(chain: ExactChain) -> tuple[Tensor, sp.Expr] | None:
    """Return (A, f) with cell = f A...A, for a tensor A on fewer sites and f free of a tower's symbol.

    Returns None if none is found, or if the cell exceeds the size limit. A is sought among the tensors that
    commute with the cell. For such a cell, the sum over translations by whole cells is only a part of the
    state, and has no local identity of its own.
    """
    if math.prod(len(tensor.entries) for tensor in chain.cell) > _MAX_EQUATIONS:
        return None
    cell = reduce(contract_tensors, (tensor.entries for tensor in chain.cell))
    for site_count in range(1, chain.cell_site_count):
        copy_count, remainder = divmod(chain.cell_site_count, site_count)
        if remainder:
            continue
        for commuting_tensor in _compute_commutant(chain, cell, site_count):
            for entry in dict.fromkeys(commuting_tensor.values()):
                candidate = scale_vector(commuting_tensor, 1 / entry)
                factor = find_proportionality_factor(cell, reduce(contract_tensors, [candidate] * copy_count))
                if factor and not chain.kernel_chain.ring.differentiate(factor):
                    return _to_claim_tensor(chain, candidate), chain.field.to_sympy(factor)
    return None


def _compute_commutant(chain: ExactChain, cell: Vector, site_count: int) -> list[Vector]:
    """Return a basis of the tensors X on `site_count` sites with cell X = X cell."""
    bond_indices = range(chain.cell[0].rows)
    words = sorted({word[:site_count] for _, word, _ in cell})
    commutators = {}
    for key in product(bond_indices, words, bond_indices):
        chain.deadline.check()
        commutators[key] = contract_tensors(cell, {key: ONE})
        add_scaled(commutators[key], -ONE, contract_tensors({key: ONE}, cell))
    return compute_null_space(commutators)


def _to_claim_tensor(chain: ExactChain, entries: Vector) -> Tensor:
    """Return the tensor `entries`, on the cell's bond, with SymPy matrices."""
    matrices: dict[Word, sp.Matrix] = defaultdict(lambda: sp.zeros(chain.cell[0].rows))
    for (row, word, column), value in entries.items():
        matrices[word][row, column] = chain.field.to_sympy(value)
    return Tensor.from_matrices(matrices)
