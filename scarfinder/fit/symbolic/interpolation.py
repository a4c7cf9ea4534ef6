"""The polynomial relation between an unknown x and the generators t, interpolated from precise samples.

A relation is Σ c·x**order·t**exponents = 0. It has order 1 in x for a rational function, and order 2 for a
function with one square root.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import acb, acb_mat, arb, ctx

from scarfinder.exact.balls import evaluate_ball
from scarfinder.exact.recognition import Precision
from scarfinder.fit.symbolic.continuation import BranchPoint
from scarfinder.tolerances import INTERPOLATION_CONSTANT_TOLERANCE, INTERPOLATION_ZERO_TOLERANCE
from scarfinder.uniform.newton import FitError

type RelationMonomial = tuple[int, tuple[int, ...]]  # the order in x, and the exponent of each generator
type PolynomialRelation = dict[RelationMonomial, acb]

MAX_MONOMIALS = 260
_MAX_PRODUCT_MONOMIALS = 40  # up to this many, all products of the one-variable monomials are tried
_VALIDATION_SAMPLE_COUNT = 2  # samples that a relation must satisfy without having been fitted to them
_SAMPLE_RADIUS = 0.03  # around the centre, relative to each generator
_GOLDEN_ANGLE = 2.399963


@dataclass(frozen=True)
class InterpolationPrecision:
    """The precision and size limit of one attempt at interpolation.

    Attributes:
        digits: The decimal digits of each sample.
        max_coefficients: The limit for a relation in one variable. Each coefficient costs about three digits.
        recognition: The precision that remains for recognising the coefficients.
    """

    digits: int
    max_coefficients: int
    recognition: Precision

    def set_working_precision(self) -> AbstractContextManager:
        """Return a context in which FLINT computes with `digits` digits."""
        return ctx.workdps(self.digits)


INTERPOLATION_PRECISIONS = (
    InterpolationPrecision(120, 18, Precision(200, 9)),
    InterpolationPrecision(290, 42, Precision(540, 17)),
)


class BranchSample(NamedTuple):
    """The generator values `point`, the unknowns `x` there, and the `line_parameter` if it is on a line."""

    point: tuple[acb, ...]
    x: list[acb]
    line_parameter: acb


def _round_to_short_mantissa(values: np.ndarray) -> np.ndarray:
    """Round `values` to 16 significant bits, so that points on a line through them are exactly collinear."""
    grid = 2.0 ** (np.floor(np.log2(np.abs(values))) - 16)
    return np.round(values / grid) * grid


class BranchSampler:
    """Computes and caches solutions at the working precision, at points around an isolated solution."""

    def __init__(self, centre: BranchPoint, known: Mapping[int, sp.Expr]) -> None:
        """Sample around `centre`. `known` gives the pinned unknowns, as expressions in the generators."""
        self.variable_count = len(centre.point)
        self._centre = centre
        self._known = known
        self._rng = np.random.default_rng(0)
        self._origin = _round_to_short_mantissa(centre.point)
        radii = _SAMPLE_RADIUS * np.abs(centre.point) * self._rng.uniform(0.7, 1, self.variable_count)
        self._radii = _round_to_short_mantissa(radii)
        self._samples: dict[tuple[tuple[int, ...], bool], list[BranchSample]] = defaultdict(list)

    @cached_property
    def _square_branch(self) -> BranchPoint:
        """The centre, with one equation for each unknown that is not pinned."""
        free = [index for index in range(len(self._centre.x)) if index not in self._known]
        return self._centre.select_square_system(free)

    def find_constant_value(self, unknown: int) -> acb | None:
        """Return the value of `unknown` if it is the same at two random points, and otherwise None."""
        samples = self.get_samples(tuple(range(self.variable_count)), 2 if self.variable_count else 1)
        first, last = samples[0].x[unknown], samples[-1].x[unknown]
        is_constant = abs((last - first).mid()) <= INTERPOLATION_CONSTANT_TOLERANCE * abs(first).mid()
        return first if is_constant else None

    def get_samples(
        self, varied: tuple[int, ...], count: int, *, on_line: bool = False
    ) -> list[BranchSample]:
        """Return `count` solutions at points that differ from the centre only in the variables `varied`.

        With `on_line`, or for a single variable, the points are collinear. Missing samples are computed and
        cached.
        """
        on_line = on_line or len(varied) == 1
        samples = self._samples[varied, on_line]
        while len(samples) < count:
            # The cosines of multiples of an irrational angle are distributed like Chebyshev points.
            line_parameter = np.round(np.cos(_GOLDEN_ANGLE * len(samples) + 0.3) * 2**20) / 2**20
            offsets = np.zeros(self.variable_count)
            offsets[list(varied)] = line_parameter if on_line else self._rng.uniform(-1, 1, len(varied))
            samples.append(self._compute_sample(self._origin + self._radii * offsets, line_parameter))
        return samples[:count]

    def _compute_sample(self, point: np.ndarray, line_parameter: float) -> BranchSample:
        """Return the solution at the generator values `point`, refined to the working precision.

        `line_parameter` is only stored in the result.

        Raises:
            FitError: If the continuation or the refinement fails.
        """
        generator_values = self._centre.bind_generators(point)
        known = {index: evaluate_ball(value, generator_values).mid() for index, value in self._known.items()}
        branch = self._square_branch.continue_solution(
            point, {index: complex(value) for index, value in known.items()}
        )
        if branch is None:
            raise FitError("the solution cannot be continued to values near the given ones")
        return BranchSample(
            tuple(generator_values.values()), branch.refine_unknowns(known), acb(line_parameter)
        )


def _fit_relation(
    monomials: Sequence[RelationMonomial], data: Sequence[tuple[acb, Sequence[acb]]]
) -> PolynomialRelation | None:
    """Return the unique relation among `monomials` that all pairs (x, t) in `data` satisfy, or None.

    The first `len(monomials) - 1` pairs determine it and the rest validate it. Zero terms are omitted.
    """
    distinct_exponents = {exponents for _, exponents in monomials}
    rows = []
    for x, point in data:
        powers = {
            exponents: math.prod((t**k for t, k in zip(point, exponents, strict=True) if k), start=acb(1))
            for exponents in distinct_exponents
        }
        rows.append([x**order * powers[exponents] for order, exponents in monomials])
    fitted_count = len(monomials) - 1
    normalisation = [acb(math.sin(index * index + 1)) for index in range(len(monomials))]
    try:
        matrix = acb_mat([*rows[:fitted_count], normalisation])
        coefficients = matrix.solve(acb_mat([[0]] * fitted_count + [[1]]), algorithm="approx").entries()
    except ZeroDivisionError:
        return None
    for row in rows[fitted_count:]:
        terms = [coefficient * value for coefficient, value in zip(coefficients, row, strict=True)]
        largest = max(abs(term).mid() for term in terms)
        if not abs(sum(terms, acb(0)).mid()) < largest * arb(10) ** (20 - ctx.dps):
            return None
    return {
        monomial: coefficient.mid()
        for monomial, coefficient, term in zip(monomials, coefficients, terms, strict=True)
        if abs(term).mid() > largest * INTERPOLATION_ZERO_TOLERANCE
    }


def _find_line_relation(
    sampler: BranchSampler, unknown: int, varied: tuple[int, ...], max_coefficients: int
) -> PolynomialRelation:
    """Return the relation with the fewest coefficients for `unknown` along a line in the variables `varied`.

    Its one variable is the generator if a single one is varied, and otherwise the line parameter.

    Raises:
        FitError: If no relation has at most `max_coefficients` coefficients.
    """
    shapes = [(order, degree) for degree in range(max_coefficients) for order in (1, 2)]
    for order, degree in sorted(shapes, key=lambda shape: (shape[0] + 1) * (shape[1] + 1)):
        monomials: list[RelationMonomial] = [
            (k, (power,)) for k in range(order + 1) for power in range(degree + 1)
        ]
        if len(monomials) > max_coefficients or (order, degree) == (2, 0):
            continue
        samples = sampler.get_samples(varied, len(monomials) - 1 + _VALIDATION_SAMPLE_COUNT, on_line=True)
        data = [
            (sample.x[unknown], [sample.point[varied[0]] if len(varied) == 1 else sample.line_parameter])
            for sample in samples
        ]
        if relation := _fit_relation(monomials, data):
            return relation
    raise FitError("an entry is no rational function of low degree, nor one with a square root")


def _get_order(relation: PolynomialRelation) -> int:
    """Return the degree of `relation` in the unknown x."""
    return max(order for order, _ in relation)


def _get_total_degree(relation: PolynomialRelation) -> int:
    """Return the total degree of `relation` in the generators."""
    return max(sum(exponents) for _, exponents in relation)


def _list_exponents(relation: PolynomialRelation, order: int) -> list[int]:
    """Return the powers of the generator that multiply x**`order` in the one-variable `relation`."""
    return [exponent for term_order, (exponent,) in relation if term_order == order]


def _list_candidate_monomials(
    sampler: BranchSampler, unknown: int, axis_relations: dict[int, PolynomialRelation], max_coefficients: int
) -> list[RelationMonomial]:
    """Return monomials in several generators that span the relation of `unknown`, but no multiple of it.

    Args:
        sampler: Supplies the samples along a generic line.
        unknown: The index of the unknown x.
        axis_relations: The one-variable relation along each generator on which x depends, by its index.
        max_coefficients: The largest number of coefficients of the relation along that line.

    Raises:
        FitError: If there would be more than `MAX_MONOMIALS`.
    """
    axes = list(axis_relations.values())
    is_rational = all(_get_order(axis) == 1 for axis in axes)
    if is_rational:
        # A generic axis shows every power of its own generator that the numerator or the denominator has.
        allowed = [[_list_exponents(axis, order) for axis in axes] for order in (0, 1)]
        if sum(math.prod(map(len, per_axis)) for per_axis in allowed) <= _MAX_PRODUCT_MONOMIALS:
            return [(order, exponents) for order in (0, 1) for exponents in product(*allowed[order])]
    # A generic line shows the total degree of the coefficient of each power of x.
    line = _find_line_relation(sampler, unknown, tuple(axis_relations), max_coefficients)
    if not is_rational:
        max_degrees = [min(_get_total_degree(line), 2 * _get_total_degree(axis)) for axis in axes]
        allowed = [[list(range(degree + 1)) for degree in max_degrees]] * 3
    monomials: list[RelationMonomial] = []
    for order in range(_get_order(line) + 1):
        total_degree = max(_list_exponents(line, order), default=-1)
        prefixes: list[tuple[int, ...]] = [()]
        for powers in allowed[order]:
            prefixes = [
                (*prefix, power)
                for prefix in prefixes
                for power in powers
                if sum(prefix) + power <= total_degree
            ]
            if len(monomials) + len(prefixes) > MAX_MONOMIALS:
                raise FitError(f"an entry's formula could have more than {MAX_MONOMIALS} terms")
        monomials += [(order, exponents) for exponents in prefixes]
    return monomials


def find_relation(sampler: BranchSampler, unknown: int, max_coefficients: int) -> PolynomialRelation:
    """Return the polynomial relation between `unknown` and all generators, at the working precision.

    Raises:
        FitError: If there is none with at most `max_coefficients` coefficients along each line.
    """
    variable_indices = range(sampler.variable_count)
    if (value := sampler.find_constant_value(unknown)) is not None:
        no_powers = (0,) * sampler.variable_count
        return {(0, no_powers): -value, (1, no_powers): acb(1)}
    axes = {
        index: _find_line_relation(sampler, unknown, (index,), max_coefficients) for index in variable_indices
    }
    relevant = {index: axis for index, axis in axes.items() if _get_total_degree(axis)} or {0: axes[0]}
    relation: PolynomialRelation | None = next(iter(relevant.values()))
    if len(relevant) > 1:
        monomials = _list_candidate_monomials(sampler, unknown, relevant, max_coefficients)
        samples = sampler.get_samples(tuple(relevant), len(monomials) - 1 + _VALIDATION_SAMPLE_COUNT)
        data = [(sample.x[unknown], [sample.point[index] for index in relevant]) for sample in samples]
        relation = _fit_relation(monomials, data)
    if relation is None:
        raise FitError("an entry has a formula in each variable alone, but none in all of them together")
    in_all_generators: PolynomialRelation = {}
    for (order, exponents), coefficient in relation.items():
        by_variable = dict(zip(relevant, exponents, strict=True))
        in_all_generators[order, tuple(by_variable.get(index, 0) for index in variable_indices)] = coefficient
    return in_all_generators
