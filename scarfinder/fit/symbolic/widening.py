"""Widening: from one member of a continuous family of eigenstates to the family, with free symbols."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, islice

import numpy as np
import sympy as sp

from scarfinder.fit.coefficients import collect_coefficients
from scarfinder.fit.symbolic.ansatz import Ansatz, list_tensors
from scarfinder.fit.symbolic.continuation import select_pivots
from scarfinder.fit.symbolic.equations import get_unknown_scales
from scarfinder.fit.symbolic.formulas import fit_formula_claim
from scarfinder.fit.symbolic.interpolation import INTERPOLATION_PRECISIONS
from scarfinder.fit.symbolic.problem import SymbolicProblem
from scarfinder.fit.symbolic.variables import Variable, VariableKind, list_split_options
from scarfinder.model.claim import Claim
from scarfinder.uniform.newton import FitError

MAX_FAMILY_SYMBOLS = 4  # a family of higher dimension is restricted to this many
_GENERIC_STEP = 0.2  # the largest relative change of an entry, from the given member to a generic one


def _list_cell_unknowns(ansatz: Ansatz) -> list[int]:
    """Return the indices of the unknowns of `ansatz` that are entries of the cell."""
    return [index for index, entry in enumerate(ansatz.entries) if entry.position in ansatz.cell_positions]


def _move_to_generic_member(problem: SymbolicProblem) -> SymbolicProblem:
    """Return `problem` after a seeded random step along its family.

    Every direction that does not change the state of the cell is pinned in the result.

    Raises:
        FitError: If the solution is isolated.
    """
    problem = problem.pin_directions(problem.compute_gauge_directions())
    # Superposing the edges of one bulk at one energy gives no new state.
    problem = problem.pin_directions(problem.compute_tangent_space(_list_cell_unknowns(problem.ansatz)))
    directions = problem.compute_tangent_space()
    if not directions.size:
        raise FitError("the state is isolated")
    x = problem.branch.x
    scales = get_unknown_scales(x)
    step = directions @ directions.conj().T @ np.random.default_rng(0).standard_normal(len(x))
    start = replace(problem.branch, x=x + _GENERIC_STEP * scales * step / np.abs(step).max())
    member = replace(problem, branch=start).continue_solution(problem.coordinates)
    if member is None or np.abs((member.branch.x - x) / scales).max() < _GENERIC_STEP / 20:
        raise FitError("the state is isolated, though singular")
    return member.pin_directions(member.compute_gauge_directions())


def _list_parametrisations(problem: SymbolicProblem) -> list[list[int]]:
    """Return up to three lists of indices of nonzero cell entries, each a candidate for the family's symbols.

    The first prefers low indices, the second slowly changing entries (z rather than z²), and the third high
    indices.
    """
    directions = problem.compute_tangent_space()
    nonzero = [index for index in _list_cell_unknowns(problem.ansatz) if problem.branch.x[index]]
    slowest_first = sorted(nonzero, key=lambda index: round(float(np.linalg.norm(directions[index])), 6))
    orders = (nonzero, slowest_first, nonzero[::-1])
    selections = (tuple(select_pivots(directions, order)[:MAX_FAMILY_SYMBOLS]) for order in orders)
    return [list(selection) for selection in dict.fromkeys(selections) if selection]


def _iter_unused_names(claim: Claim) -> Iterator[str]:
    """Yield the symbol names a, b, c, d, a1, b1, ... that neither the model nor the tower of `claim` uses."""
    used = {*claim.model.parameters, claim.tower and claim.tower.symbol}
    names = (f"{letter}{suffix or ''}" for suffix in count() for letter in "abcd")
    return (name for name in names if name not in used)


def _fit_family(problem: SymbolicProblem, symbol_indices: Sequence[int]) -> Claim:
    """Return the claim in which the unknowns at `symbol_indices` are free symbols, and the others formulas.

    Raises:
        FitError: If an entry has no formula in those symbols.
    """
    problem = problem.pin_directions(problem.compute_tangent_space(symbol_indices))
    names = list(islice(_iter_unused_names(problem.ansatz.claim), len(symbol_indices)))
    variables = tuple(Variable(sp.Dummy("t"), VariableKind.POWER, sp.Symbol(name)) for name in names)
    generators = tuple(variable.generator for variable in variables)
    branch = problem.branch
    values = branch.x[list(symbol_indices)]
    extended = replace(
        problem.with_known_values(dict(zip(symbol_indices, generators, strict=True))),
        variables=problem.variables + variables,
        coordinates=(*problem.coordinates, *values),
        branch=replace(
            branch, generators=branch.generators + generators, point=np.append(branch.point, values)
        ),
    )
    return fit_formula_claim(extended.isolate_solution(), names, precisions=INTERPOLATION_PRECISIONS[:1])


def _has_symbolic_radicals(claim: Claim) -> bool:
    """Return whether any entry of `claim` has a fractional power of an expression in its symbols."""
    matrices = (matrix for tensor in list_tensors(claim) for matrix in tensor.matrices.values())
    powers = (power for matrix in matrices for power in matrix.atoms(sp.Pow))
    return any(power.free_symbols and not power.exp.is_Integer for power in powers)


def widen_to_family(claim: Claim) -> Claim | None:
    """Return the continuous family that contains `claim`, with some entries of the cell as free symbols.

    A parametrisation without radicals is preferred. Returns None if the state is isolated, if no formula is
    found, or if `claim` has symbols, a momentum or choices.
    """
    if claim.symbols or not claim.is_single_mps:
        return None
    fallback = None
    with suppress(FitError):
        ansatz = Ansatz.from_claim(claim, keep_zeros=claim.tower is not None, keep_copies=False)
        for split_constants in list_split_options(collect_coefficients(claim.model)):
            problem = SymbolicProblem.from_claim_parameters(
                ansatz, claim.model, split_constants=split_constants
            )
            member = _move_to_generic_member(problem)
            for symbol_indices in _list_parametrisations(member):
                with suppress(FitError):
                    family = _fit_family(member, symbol_indices)
                    if not _has_symbolic_radicals(family):
                        return family
                    fallback = fallback or family
    return fallback
