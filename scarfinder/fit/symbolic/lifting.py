"""Lifting: from a state at one value of the model's coefficients to a formula in those coefficients."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from scarfinder.fit.algebraic import fit_algebraic
from scarfinder.fit.coefficients import collect_coefficients, with_coefficients
from scarfinder.fit.outcome import Fit
from scarfinder.fit.symbolic.ansatz import Ansatz
from scarfinder.fit.symbolic.formulas import FormulaCache, fit_formula_claim
from scarfinder.fit.symbolic.problem import SymbolicProblem
from scarfinder.fit.symbolic.variables import VariableSet, list_split_options
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.model import Model
from scarfinder.tensors.claim_state import resolve_symbol_values
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.tolerances import ALGEBRAIC_APPROXIMATION_TOLERANCES
from scarfinder.uniform.newton import FitError
from scarfinder.uniform.solver import polish_bulk

_MAX_LIFTED_CLAIMS = 24  # of one bulk with transcendental entries


def _substitute_symbols(claim: Claim) -> Claim:
    """Return `claim` with its parameters set to their values, and free symbols to fixed generic fractions."""
    substitutions = resolve_symbol_values(claim)
    ansatz = Ansatz.from_claim(claim)
    values = [value.xreplace(substitutions) for value in ansatz.values]
    return ansatz.build_claim(values, claim.model.with_symbols(()), ())


def _continue_to_generic_parameters(claim: Claim, model: Model) -> SymbolicProblem:
    """Return `claim` as an isolated solution at generic values of the symbolic parameters of `model`.

    The first try keeps the claim's zeros and repeated tensors. The second lets every entry vary, on a cell
    that is a multiple of the model's period.

    Raises:
        FitError: If the state exists only at the given values.
    """
    claim = replace(claim, from_length=max(claim.from_length, 2 * model.width))
    repeat_count = math.lcm(count_sites(claim.cell), model.period) // count_sites(claim.cell)
    for start, keep_structure in ((claim, True), (replace(claim, cell=claim.cell * repeat_count), False)):
        for split_constants in list_split_options(collect_coefficients(model)):
            with suppress(FitError):
                ansatz = Ansatz.from_claim(start, keep_zeros=keep_structure, keep_copies=keep_structure)
                problem = SymbolicProblem.from_claim_parameters(
                    ansatz, model, split_constants=split_constants
                )
                return problem.isolate_solution()
    raise FitError("the state does not survive a small change of the parameters")


def lift_to_formula(claim: Claim, parameter_names: Iterable[str]) -> Claim | None:
    """Return `claim` as a formula in the model parameters `parameter_names`, or None if none is found.

    Entries may be rational in the parameters, their roots and their exponentials, with one square root each.
    Of a family, one member is lifted. A claim with a momentum or with choices gives None.

    Raises:
        InputError: If the model has no parameter of one of those names.
    """
    model = claim.model.with_symbols({*claim.model.symbols, *parameter_names})
    if not claim.is_single_mps:
        return None
    with suppress(FitError):
        start = _substitute_symbols(claim) if claim.symbols else claim
        return fit_formula_claim(_continue_to_generic_parameters(start, model), model.symbols)
    return None


def _build_algebraic_model(
    model: Model, variable_set: VariableSet, tolerance: float
) -> tuple[Model, list[complex]]:
    """Return `model` with each generator moved to a rational within `tolerance`, and the new coordinates."""
    variables = variable_set.variables
    values, coordinates = {}, []
    original_coordinates = variable_set.evaluate_coordinates()
    for index, (variable, coordinate) in enumerate(zip(variables, original_coordinates, strict=True)):
        # Distinct denominators avoid accidental relations between the variables.
        value, nearby = variable.find_nearby_algebraic(coordinate, tolerance, min_denominator=7 + 4 * index)
        values[variable.generator] = value
        coordinates.append(nearby)

    def substitute_generators(element: sp.Expr) -> sp.Expr:
        return sp.expand(variable_set.rewrite_expression(element).xreplace(values))

    label = repr([(variable.argument, values[variable.generator]) for variable in variables])
    return with_coefficients(model, substitute_generators, label), coordinates


def _lift_algebraic_fit(
    fit: Fit, model: Model, variable_set: VariableSet, coordinates: Sequence[complex]
) -> Fit:
    """Convert `fit`, for the algebraic approximation of `model` at `coordinates`, to claims about `model`.

    Only the first `_MAX_LIFTED_CLAIMS` claims are tried, and no more after the first two if neither has a
    formula.
    """
    claims: list[Claim] = []
    cache: FormulaCache = []
    reason = fit.reason
    for index, claim in enumerate(fit.claims[:_MAX_LIFTED_CLAIMS]):
        try:
            problem = SymbolicProblem.from_ansatz(Ansatz.from_claim(claim), model, variable_set, coordinates)
            at_model_values = replace(problem, coordinates=variable_set.evaluate_coordinates())
            target = at_model_values.choose_generic_coordinates()
            claims.append(fit_formula_claim(problem.isolate_solution(target), cache=cache))
        except FitError as error:
            reason = f"no formula in the transcendental coefficients was found: {error}"
            if index and not claims:
                break
    return Fit(claims, reason)


def fit_transcendental(model: Model, bulk: Bulk, boundaries: Sequence[str] = ("open", "ring")) -> Fit | None:
    """Return the claims on `boundaries` for a `bulk` whose entries depend on transcendental coefficients.

    Such a state exists for nearby coefficients of `model` too. It is fitted at algebraic ones, and that fit
    is lifted to formulas. Returns None if `bulk` cannot be continued to any nearby model.
    """
    fit = None
    coefficients = collect_coefficients(model)
    with suppress(FitError):
        for split_constants in list_split_options(coefficients):
            variable_set = VariableSet.from_expressions(coefficients, split_constants=split_constants)
            for tolerance in ALGEBRAIC_APPROXIMATION_TOLERANCES:
                nearby_model, coordinates = _build_algebraic_model(model, variable_set, tolerance)
                nearby_bulk = polish_bulk(nearby_model, bulk)
                if nearby_bulk and nearby_bulk.bond_dimensions == bulk.bond_dimensions:
                    nearby_fit = fit_algebraic(nearby_model, nearby_bulk, boundaries)
                    fit = _lift_algebraic_fit(nearby_fit, model, variable_set, coordinates)
                    if fit.claims:
                        return fit
                    break
    return fit
