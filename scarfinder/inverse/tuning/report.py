"""The sentences that report a tuned search: one for each locus, and one for each kind of trivial point.

A locus's *member* is a point of it with exact couplings. It is *trivial* if H is diagonal there in some
basis of each site.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

from scarfinder.inverse.tuning.family import ModelFamily
from scarfinder.inverse.tuning.loci import recognise_float
from scarfinder.inverse.tuning.results import Locus, LocusKind, LocusReport
from scarfinder.render.phrases import format_count
from scarfinder.tolerances import RANK_TOLERANCE, SEARCH_NOISE_TOLERANCE
from scarfinder.uniform.subspaces import compute_column_space, compute_echelon_basis

_KIND_PHRASES = {
    LocusKind.STATE: "an exact state",
    LocusKind.TOWER: "a tower",
    LocusKind.QUASI_PARTICLE: "a quasi-particle",
}
_SHAPE_BY_DIMENSION = {1: "curve", 2: "surface"}
_MAX_LISTED_IDS = 3
_FEASIBILITY_START_COUNT = 6


def _to_simple_number(value: float) -> sp.Expr:
    """Return the exact number that `value` approximates, or else `value` to six digits."""
    exact = recognise_float(value)
    return sp.Float(value, 6) if exact is None else exact


def _has_solution_in_range(family: ModelFamily, conditions: Sequence[sp.Expr]) -> bool:
    """Return whether a few least-squares searches find couplings in range where all `conditions` vanish."""
    # A condition such as 1, 1/g or exp(g) is never zero, though the last two come arbitrarily close.
    real_symbols = {symbol: sp.Dummy(real=True) for symbol in family.symbols}
    if any(sp.numer(sp.together(each.xreplace(real_symbols))).is_zero is False for each in conditions):
        return False

    def compute_residuals(couplings: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            family.evaluate_expressions(conditions, couplings).astype(complex).view(float), nan=1
        )

    rng = np.random.default_rng(0)
    for _ in range(_FEASIBILITY_START_COUNT):
        start = np.clip(family.draw_couplings(rng), *family.bounds)
        result = least_squares(compute_residuals, start, bounds=family.bounds, x_scale=family.scales)
        if result.cost < SEARCH_NOISE_TOLERANCE**2:
            return True
    return False


def _format_vanishing_conditions(family: ModelFamily, gram: np.ndarray) -> str | None:
    """Return, as text, the equations in the couplings under which a part of H vanishes.

    `gram` is that part's matrix from `family.gram_matrices`. Return None if there are no equations, or if no
    solution is found in range.
    """
    # The order is reversed so that the constant function is the last pivot.
    functions = list(family.components)[::-1]
    norms = np.sqrt(np.abs(np.diagonal(gram)))[::-1]
    norms = np.where(norms > RANK_TOLERANCE * norms.max(), norms, np.inf)
    column_space = compute_column_space(gram[::-1, ::-1].conj() / norms / norms[:, None], RANK_TOLERANCE)
    conditions = []
    for row in compute_echelon_basis(column_space)[0][::-1]:
        support = np.flatnonzero(np.abs(row) > RANK_TOLERANCE)
        coefficients = row[support] * norms[support] / (row[support[0]] * norms[support[0]])
        terms = (
            (_to_simple_number(coefficient.real) + sp.I * _to_simple_number(coefficient.imag))
            * functions[index]
            for coefficient, index in zip(coefficients, support, strict=True)
        )
        conditions.append(sp.Add(*terms))
    if not conditions or not _has_solution_in_range(family, conditions):
        return None
    return " and ".join(f"{condition} = 0" for condition in conditions)


def iter_excluded_coupling_sentences(family: ModelFamily) -> Iterator[str]:
    """Yield a sentence on where H is constant, and one on where it is diagonal, if such couplings exist."""
    diagonal, constant = (_format_vanishing_conditions(family, gram) for gram in family.gram_matrices)
    if constant:
        yield f"H vanishes, but for a constant, where {constant}. That was not searched."
    if diagonal and diagonal != constant:
        yield f"H is diagonal where {diagonal}, so every configuration is exact there. That was not searched."


def _format_couplings(locus: Locus, names: Sequence[str]) -> str:
    """Return "NAME = VALUE, ..." for the member of `locus`, or approximate values if it has no member."""
    if locus.member:
        return ", ".join(f"{name} = {value}" for name, value in locus.member.items())
    pairs = zip(names, locus.approximate_couplings, strict=True)
    return ", ".join(f"{name} ≈ {value:.8g}" for name, value in pairs)


def _format_ids(ids: Sequence[str]) -> str:
    """Return the first three `ids`, separated by commas, and the number of any others."""
    text = ", ".join(ids[:_MAX_LISTED_IDS])
    return f"{text} and {len(ids) - _MAX_LISTED_IDS} more" if len(ids) > _MAX_LISTED_IDS else text


def _explain_missing_certificate(family: ModelFamily, locus: Locus) -> str:
    """Return a clause that says why no state was certified on `locus`."""
    if locus.member:
        return "nothing was certified"
    # A model file cannot express an angle such as atan(1/3), though it can express its sine.
    functions = [f for f in family.components if not f.is_rational_function() and not f.has(sp.I)]
    approximations = family.evaluate_expressions(functions, np.array(locus.approximate_couplings)).real
    values = [recognise_float(value) for value in approximations]
    if not functions or None in values:
        return "the couplings were not recognised"
    known = ", ".join(f"{function} = {value}" for function, value in zip(functions, values, strict=True))
    return f"a model file cannot write these couplings. There {known}: make those the parameters"


def describe_locus_result(family: ModelFamily, locus: LocusReport) -> str:
    """Return the sentences that say where `locus` is and what was proved on it."""
    couplings = _format_couplings(locus, family.names)
    result = f"{format_count(len(locus.state_ids), 'state')} ({_format_ids(locus.state_ids)})"
    if not locus.state_ids:
        reason = _explain_missing_certificate(family, locus)
        result = f"{_KIND_PHRASES[locus.kind]} in floating point, but {reason}"
    elif locus.kind is not LocusKind.STATE:
        result = f"a bulk gains {_KIND_PHRASES[locus.kind]}; {result}"
    if locus.dimension == len(family.couplings):
        return f"At every coupling, shown once at {couplings}: {result}."
    if not locus.dimension:
        return f"At {couplings}: {result}."
    shape = _SHAPE_BY_DIMENSION.get(locus.dimension, "set")
    if locus.equations is None:
        title = f"On a {shape} of dimension {locus.dimension}, whose equation was not found"
    else:
        equations = " and ".join(f"{equation} = 0" for equation in locus.equations)
        title = f"On the {shape} {equations}, of dimension {locus.dimension}"
    proof = "The rest of it is numerical."
    if locus.family_ids:
        formulas = ", ".join(f"{name} = {formula}" for name, formula in locus.formulas.items())
        proof = f"Proved as a family, with {formulas}: {_format_ids(locus.family_ids)}."
    return f"{title}: at {couplings}, {result}. {proof}"


def iter_trivial_locus_sentences(loci: Sequence[LocusReport], names: Sequence[str]) -> Iterator[str]:
    """Yield one sentence that lists the trivial members of `loci`, if there are any."""
    if points := "; ".join(dict.fromkeys(_format_couplings(each, names) for each in loci if each.is_trivial)):
        yield f"H is diagonal in some basis of each site, so all its eigenstates are products, at {points}."
