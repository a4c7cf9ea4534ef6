"""The complex roots of integer polynomials, isolated exactly at any scale.

Aberth's iteration moves one point to each root, with more bits whenever rounding stops it. Smith's bound then
proves the result: the balls of radius n |p(z) / (a_n ∏ (z - w))| about the points z contain one root each if
they are disjoint. FLINT's own routine takes a time that is exponential in the digits that two roots share,
and cannot be interrupted. SymPy's bisects, and may converge to a neighbouring root.

A root's index is its position among the balls: the real roots come first, in increasing order.
"""

import cmath
import math
from collections.abc import Callable
from functools import lru_cache
from itertools import combinations
from typing import Any

import sympy as sp
from flint import acb, acb_poly, arb, ctx, fmpq, fmpq_poly
from sympy.polys.polyroots import preprocess_roots

from scarfinder.exact.extension import FieldError

type Coefficients = tuple[int, ...]  # by increasing power, of a polynomial with no repeated root

X = sp.Symbol("x")
INITIAL_PRECISION_BITS = 64
_MAX_WORK = 1_500_000  # multiplications of about 1,000 bits, some seconds in all
_CLUSTERED_ROOTS = "some roots lie too close together to tell apart"


def _distribute_points_on_circles(coefficients: list[fmpq]) -> list[acb]:
    """Return one point for each root, on circles about zero whose radii the Newton polygon gives."""
    log_moduli = [
        (power, math.log(abs(int(value.p))) - math.log(int(value.q)))
        for power, value in enumerate(coefficients)
        if value
    ]
    start, start_height = log_moduli[0]
    points = [acb(0)] * start
    while start < log_moduli[-1][0]:
        slope, end, end_height = max(
            ((height - start_height) / (power - start), power, height)
            for power, height in log_moduli
            if power > start
        )
        for index in range(end - start):
            angle = math.tau * index / (end - start) + 0.7 + start  # the offset avoids the real axis
            points.append((arb(-slope).exp() * acb(cmath.rect(1, angle))).mid())
        start, start_height = end, end_height
    return points


def _choose_initial_points(coefficients: Coefficients) -> list[acb]:
    """Return starting points, about the roots' mean if all lie near it: convergence to a cluster is slow."""
    polynomial = fmpq_poly(list(coefficients))
    mean = fmpq(-coefficients[-2], coefficients[-1] * polynomial.degree())
    offsets = _distribute_points_on_circles(polynomial(fmpq_poly([mean, 1])).coeffs())
    if not all(4 * abs(offset) < abs(arb(mean)) for offset in offsets):
        return _distribute_points_on_circles(polynomial.coeffs())
    with ctx.workprec(INITIAL_PRECISION_BITS + 2 * max(value.bit_length() for value in coefficients)):
        return [(offset + mean).mid() for offset in offsets]


def _run_aberth_iteration(polynomial: acb_poly, points: list[acb], work_budget: int) -> int:
    """Update `points` in place until `polynomial` is zero at each within rounding error.

    Returns:
        What remains of `work_budget`, which counts multiplications of about 1,000 bits.
    """
    derivative = polynomial.derivative()
    active_indices = list(range(len(points)))
    while active_indices:
        multiplication_count = len(active_indices) * len(points)
        work_budget -= multiplication_count * (1 + ctx.prec // 1000) ** 2 // (1 + ctx.prec // 8000)
        if work_budget < 0:
            raise FieldError(_CLUSTERED_ROOTS)
        for index in list(active_indices):
            point = points[index]
            value = polynomial(point)
            other_points = points[:index] + points[index + 1 :]
            repulsion = sum((1 / (point - other) for other in other_points), acb(0))
            step = 1 / (derivative(point).mid() / value.mid() - repulsion.mid())
            is_above_rounding = abs(value).mid() > 8 * value.rad()
            if not is_above_rounding or not step.is_finite() or (point - step).mid() == point:
                active_indices.remove(index)
            else:
                points[index] = (point - step).mid()
    return work_budget


def _certify_points(polynomial: acb_poly, points: list[acb]) -> list[acb] | None:
    """Return Smith's balls about `points` if they are disjoint and each is proved real or not, else None."""
    leading_coefficient = polynomial.coeffs()[-1]
    balls = []
    for index, point in enumerate(points):
        other_points = points[:index] + points[index + 1 :]
        denominator = math.prod((point - other for other in other_points), start=leading_coefficient)
        error = arb(0, (len(points) * abs(polynomial(point) / denominator)).upper())
        balls.append(point + acb(error, error))
    if not all(ball.is_finite() for ball in balls):
        return None
    if any(first.overlaps(second) for first, second in combinations(balls, 2)):
        return None
    # The conjugate of a root is a root, so a ball whose mirror image meets no other contains a real one.
    for ball in balls:
        if 0 in ball.imag and any(ball.conjugate().overlaps(other) for other in balls if other is not ball):
            return None
    return [acb(ball.real) if 0 in ball.imag else ball for ball in balls]


@lru_cache(maxsize=1024)
def isolate_roots(coefficients: Coefficients, bits: int) -> list[acb]:
    """Return a ball around each root, with a relative accuracy of `bits`, in the same order for all `bits`.

    Raises:
        FieldError: The roots cannot be separated within the limit on work.
    """
    coarse_balls = []
    if bits > INITIAL_PRECISION_BITS:
        coarse_balls = isolate_roots(coefficients, INITIAL_PRECISION_BITS)
    with ctx.workprec(INITIAL_PRECISION_BITS):
        points = [ball.mid() for ball in coarse_balls] or _choose_initial_points(coefficients)
    working_bits = bits + INITIAL_PRECISION_BITS
    work_budget = _MAX_WORK * (1 + bits // 1000)
    while True:
        with ctx.workprec(working_bits):
            polynomial = acb_poly(list(coefficients))
            work_budget = _run_aberth_iteration(polynomial, points, work_budget)
            balls = _certify_points(polynomial, points)
        if balls and all(ball.rel_accuracy_bits() >= bits for ball in balls):
            break
        working_bits *= 2
    if not coarse_balls:
        return sorted(balls, key=lambda ball: (not ball.imag.is_zero(), ball.real.mid(), ball.imag.mid()))
    for index, ball in enumerate(balls):
        if [other for other, coarse in enumerate(coarse_balls) if ball.overlaps(coarse)] != [index]:
            raise FieldError(_CLUSTERED_ROOTS)
    return balls


def compute_root_balls(coefficients: Coefficients) -> list[acb]:
    """Return a ball around each root, by index, at the working precision."""
    return [compute_root_ball(coefficients, index) for index in range(len(coefficients) - 1)]


def compute_root_ball(coefficients: Coefficients, index: int) -> acb:
    """Return a ball around the root `index` at the working precision."""
    doublings = ((ctx.prec - 1) // INITIAL_PRECISION_BITS).bit_length()  # few precisions, to share the cache
    return isolate_roots(coefficients, INITIAL_PRECISION_BITS << doublings)[index]


def get_integer_coefficients(polynomial: sp.Poly) -> Coefficients:
    """Return the coefficients of a rational `polynomial` times their common denominator."""
    _, integer_polynomial = polynomial.clear_denoms()
    return tuple(int(value) for value in reversed(integer_polynomial.all_coeffs()))


def to_sympy_float(ball: acb, bits: int) -> sp.Expr:
    """Return the centre of `ball` in SymPy floats of `bits` bits. A part whose interval contains 0 is 0."""

    def convert_part(part: arb) -> sp.Expr:
        mantissa, exponent = part.mid().man_exp()
        centre = sp.Float(int(mantissa), precision=bits) * sp.Float(2, precision=bits) ** int(exponent)
        return sp.S.Zero if 0 in part else centre

    return convert_part(ball.real) + sp.I * convert_part(ball.imag)


class Root(sp.CRootOf):
    """A root of an irreducible polynomial, as a SymPy CRootOf that `isolate_roots` indexes and evaluates.

    Use `create_exact_root` to make one. The `_eval` methods override SymPy's.
    """

    __slots__ = ()

    def __new__(cls, polynomial: Any, index: int) -> Root:
        root = sp.Expr.__new__(cls)
        root.poly = sp.PurePoly(polynomial)
        root.index = int(index)
        return root

    def compute_ball(self) -> acb:
        """Return a ball around this root at the working precision."""
        return compute_root_ball(get_integer_coefficients(self.poly), self.index)

    def _find_reflected_root(self, sign: int) -> Root:
        """Return `sign` times the conjugate of this root, which must be a root of the same polynomial."""
        return _find_root_in_ball(self.poly, lambda: sign * self.compute_ball().conjugate())

    def _eval_conjugate(self) -> Root:
        return self if self._eval_is_real() else self._find_reflected_root(1)

    def _eval_is_real(self) -> bool:
        balls = isolate_roots(get_integer_coefficients(self.poly), INITIAL_PRECISION_BITS)
        return bool(balls[self.index].imag.is_zero())

    def _eval_is_imaginary(self) -> bool:
        is_even_polynomial = not any(get_integer_coefficients(self.poly)[1::2])
        return is_even_polynomial and self._find_reflected_root(-1) == self

    def _eval_evalf(self, prec: int, **_: object) -> sp.Expr:
        with ctx.workprec(prec + INITIAL_PRECISION_BITS):
            return to_sympy_float(self.compute_ball(), prec)

    def eval_approx(self, n: int, return_mpmath: bool = False) -> sp.Expr:
        """Return this root to `n` digits, in place of SymPy's secant method."""
        return self.evalf(n)

    def _get_interval(self) -> Any:
        if not self.is_real:
            raise NotImplementedError("SymPy's isolating rectangles index the complex roots in another order")
        return super()._get_interval()


def _find_root_in_ball(polynomial: sp.Poly, compute_target: Callable[[], acb]) -> Root:
    """Return the root of `polynomial` in `compute_target()`, a ball that shrinks as the precision rises."""
    bits = INITIAL_PRECISION_BITS
    while True:
        with ctx.workprec(bits):
            target = compute_target()
            balls = compute_root_balls(get_integer_coefficients(polynomial))
        indices = [index for index, ball in enumerate(balls) if ball.overlaps(target)]
        if len(indices) == 1:
            return Root(polynomial, indices[0])
        bits += INITIAL_PRECISION_BITS


def create_exact_root(coefficients: Coefficients, index: int) -> sp.Expr:
    """Return the root `index` of an irreducible polynomial: in radicals up to degree 2, else as c * Root."""
    if len(coefficients) == 2:
        return sp.Rational(-coefficients[0], coefficients[1])
    polynomial = sp.Poly(coefficients[::-1], X)
    ball = isolate_roots(coefficients, INITIAL_PRECISION_BITS)[index]
    if len(coefficients) == 3:  # SymPy lists the lower of two real roots first, or the one below the axis
        sympy_index = index if ball.imag.is_zero() else int(ball.imag > 0)
        return sp.rootof(polynomial, sympy_index, radicals=True)
    # SymPy takes a common scale out of the roots by factoring this gcd, so skip that if it is hard to factor.
    divisor = math.gcd(*coefficients[:-1])
    smooth_part = math.gcd(divisor, pow(math.factorial(100), divisor.bit_length(), divisor))
    scale, rescaled = sp.S.One, polynomial
    if divisor // smooth_part < 10**20:
        scale, rescaled = preprocess_roots(polynomial)
    if rescaled.LC() < 0:
        rescaled = -rescaled
    root = _find_root_in_ball(rescaled, lambda: compute_root_ball(coefficients, index) * scale.q / scale.p)
    return scale * root


def to_root(root: sp.CRootOf) -> Root:
    """Return the Root that equals one of SymPy's own, identified by refining its isolating rectangle."""
    if isinstance(root, Root):
        return root
    if root.is_real:
        return Root(root.poly, root.index)

    def refine_rectangle() -> acb:
        rectangle = root._get_interval().refine()
        root._set_interval(rectangle)
        real = arb(str(rectangle.ax)).union(arb(str(rectangle.bx)))
        imag = arb(str(rectangle.ay)).union(arb(str(rectangle.by)))
        return acb(real, imag)

    return _find_root_in_ball(root.poly, refine_rectangle)
