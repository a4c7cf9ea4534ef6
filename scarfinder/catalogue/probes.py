"""Overlaps of a claimed state with two fixed pseudo-random product states, to hundreds of digits.

The ratio of the overlaps with these *probes* depends only on the ray that the claim describes, so it
distinguishes states without comparing gauges. Every published id depends on these numbers: they must not
change. They are not part of any proof.

Numbers are Arb's complex balls, so each result carries its own error bound. A matrix is stored as a Laurent
polynomial {n: coefficient of w**n} in a tower's symbol w. Without a tower, n is always 0.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import count, islice, repeat

import sympy as sp
from flint import acb, acb_mat, ctx

from scarfinder.exact.balls import compute_enclosure
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import Tensor, count_sites

SIGNIFICANT_DIGITS = 200
"""The decimal digits of each overlap that enter a fingerprint."""

WORKING_DIGITS = SIGNIFICANT_DIGITS + 30
"""The digits to which overlaps are resolved. The guard digits keep them away from a rounding boundary."""

type SymbolValues = Mapping[sp.Symbol, sp.Expr]
type _MatrixPolynomial = dict[int, acb_mat]
type _ProbeSite = tuple[int, int]  # the probe's site index, and 1 if its odd levels are negated there


@lru_cache(maxsize=1 << 16)
def hash_to_integer(*label: object) -> int:
    """Return a pseudo-random integer in [2**47, 2**48) that depends on `label` alone, on every platform."""
    digest = hashlib.sha256(" ".join(map(str, label)).encode()).digest()
    return int.from_bytes(digest[:6], "big") | 1 << 47


@lru_cache(maxsize=4096)
def evaluate_ball(number: sp.Expr, digits: int) -> acb:
    """Return a ball around `number` at a precision of `digits`. Raises ZeroDivisionError at a pole."""
    if number.has(sp.zoo, sp.nan):
        raise ZeroDivisionError
    return compute_enclosure(number, digits)


def expand_in_powers(symbol: sp.Symbol, expression: sp.Expr) -> dict[int, sp.Expr] | None:
    """Return {n: coefficient of symbol**n}, or None if `expression` is not a Laurent polynomial in it."""
    coefficients: dict[int, sp.Expr] = {}
    for term in sp.Add.make_args(sp.expand(expression)):
        coefficient, power = term.as_coeff_exponent(symbol)
        if coefficient.has(symbol) or not power.is_Integer:
            return None
        coefficients[int(power)] = coefficients.get(int(power), sp.S.Zero) + coefficient
    return coefficients


def collect_matrix_elements(claim: Claim) -> set[sp.Expr]:
    """Return the distinct elements of all matrices and boundary vectors of `claim`."""
    options = (option for tensor in (*claim.head, *claim.cell, *claim.tail) for option in tensor.options)
    elements = {
        element for option in options for matrix in option.tensor.matrices.values() for element in matrix
    }
    return elements.union(claim.left or (), claim.right or ())


def compute_probe_overlaps(
    claim: Claim, lengths: Sequence[int], values: SymbolValues
) -> list[dict[int, tuple[acb, acb]]]:
    """Return the overlaps of the claimed state with the two probes.

    Args:
        claim: A claim without choices.
        lengths: Chain lengths that `claim` covers, in ascending order.
        values: A value for each symbol of `claim`. A tower's symbol may be left out.

    Returns:
        For each length, {n: the two overlaps of the coefficient of w**n}. A coefficient whose overlap is
        not resolved at the highest precision is taken to vanish, and omitted.
    """
    required_bits = WORKING_DIGITS * math.log2(10)
    for lost_digits_per_site in _iter_precision_losses(claim, values):
        digits = WORKING_DIGITS + lost_digits_per_site * lengths[-1]
        with ctx.workdps(digits):
            state = _BallState(claim, values, digits)
            first_overlaps = list(state.iter_overlaps(lengths, probe_index=0))
            second_overlaps = list(state.iter_overlaps(lengths, probe_index=1))
        resolved = [
            {n: (first[n], second[n]) for n in first if first[n].rel_accuracy_bits() > required_bits}
            for first, second in zip(first_overlaps, second_overlaps, strict=True)
        ]
        if list(map(len, resolved)) == list(map(len, first_overlaps)):
            break
    return resolved


def _iter_precision_losses(claim: Claim, values: SymbolValues) -> Iterator[int]:
    """Yield two increasing estimates of the decimal digits per site that `claim` loses to cancellation."""
    yield 1
    # An ill-conditioned gauge loses more, but needs long fractions or a large range of magnitudes to do so.
    elements = collect_matrix_elements(claim)
    fractions = [fraction for element in elements for fraction in element.atoms(sp.Rational)]
    max_bits = max((max(abs(fraction.p), fraction.q).bit_length() for fraction in fractions), default=0)
    decades = []
    for element in elements:
        number = element.xreplace({**dict.fromkeys(element.free_symbols, sp.S.One), **values})
        if (modulus := abs(evaluate_ball(number, 30))) > 0:
            decades.append(float(modulus.log()) / math.log(10))
    decade_range = max(decades, default=0) - min(decades, default=0)
    yield 8 + 2 * max(max_bits // 3, math.ceil(decade_range))


class _BallState:
    """The tensors of `claim` in ball arithmetic with `digits` digits, at the symbol `values`."""

    def __init__(self, claim: Claim, values: SymbolValues, digits: int) -> None:
        self._claim = claim
        self._values = values
        self._digits = digits
        self._head, self._cell, self._tail = (
            [tensor.options[0].tensor for tensor in section]
            for section in (claim.head, claim.cell, claim.tail)
        )
        self._matrices = {
            id(tensor): {word: self._convert_matrix(matrix) for word, matrix in tensor.matrices.items()}
            for tensor in self._head + self._cell + self._tail
        }
        identity = sp.eye((self._head + self._cell)[0].rows)
        self._left = self._convert_matrix(sp.Matrix([claim.left]) if claim.left else identity)
        self._right = self._convert_matrix(sp.Matrix(claim.right) if claim.right else identity)
        self._contracted: dict[tuple[int, int, tuple[_ProbeSite, ...]], _MatrixPolynomial] = {}

    def iter_overlaps(self, lengths: Sequence[int], probe_index: int) -> Iterator[dict[int, acb]]:
        """Yield {n: overlap with the probe} for each of the ascending `lengths`, omitting exact zeros."""
        if self._claim.momentum is None:
            products = self._iter_chain_products(lengths, probe_index)
        else:
            products = (self._sum_translations(length, probe_index) for length in lengths)
        for product in products:
            traces = {n: matrix.trace() for n, matrix in _multiply_polynomials(product, self._right).items()}
            yield {n: trace for n, trace in traces.items() if not trace.is_zero()}

    def _convert_matrix(self, matrix: sp.MatrixBase) -> _MatrixPolynomial:
        """Return the exact `matrix` as a polynomial in the tower's symbol, with ball coefficients."""
        symbol = sp.Symbol(self._claim.tower.symbol) if self._claim.tower else None
        polynomial: _MatrixPolynomial = {}
        for position, element in matrix.todok().items():
            value = element.xreplace(self._values)
            coefficients = {0: value}
            if symbol is not None and value.has(symbol):
                coefficients = expand_in_powers(symbol, value) or {}
            for n, coefficient in coefficients.items():
                ball_matrix = polynomial.setdefault(n, acb_mat(*matrix.shape))
                ball_matrix[position] = evaluate_ball(coefficient, self._digits)
        return polynomial

    def _iter_chain_products(self, lengths: Sequence[int], probe_index: int) -> Iterator[_MatrixPolynomial]:
        """Yield the chain's matrix product, contracted with a probe, for each of the ascending `lengths`.

        `probe_index` is 0 or 1. The product includes the left boundary vector but not the right one.
        """
        sites = zip(count(), repeat(0), strict=False)
        product = self._extend_product(self._left, self._head, sites, probe_index)
        previous_cell_count = 0
        for length in lengths:
            cell_count = self._claim.count_cells(length)
            new_tensors = self._cell * (cell_count - previous_cell_count)
            product = self._extend_product(product, new_tensors, sites, probe_index)
            previous_cell_count = cell_count
            tail_sites = zip(count(length - count_sites(self._tail)), repeat(0), strict=False)
            yield self._extend_product(product, self._tail, tail_sites, probe_index)

    def _sum_translations(self, length: int, probe_index: int) -> _MatrixPolynomial:
        """Return the momentum-weighted sum over translations of the matrix product on `length` sites.

        Each term is contracted with the probe `probe_index`.
        """
        tensors = [tensor.options[0].tensor for tensor in self._claim.list_chain_tensors(length)]
        terms = []
        for shift, weight, twists in self._claim.iter_translations(length):
            sites = (((site + shift) % length, twist) for site, twist in enumerate(twists))
            product = self._extend_product(self._left, tensors, sites, probe_index)
            terms += [(n, matrix * evaluate_ball(weight, self._digits)) for n, matrix in product.items()]
        return _sum_by_power(terms)

    def _extend_product(
        self,
        product: _MatrixPolynomial,
        tensors: Iterable[Tensor],
        sites: Iterator[_ProbeSite],
        probe_index: int,
    ) -> _MatrixPolynomial:
        """Return `product` times each of `tensors`, contracted with the probe `probe_index`.

        Each tensor consumes as many items of the iterator `sites` as it has sites.
        """
        for tensor in tensors:
            factor = self._contract_tensor(tensor, tuple(islice(sites, tensor.span)), probe_index)
            product = _multiply_polynomials(product, factor)
        return product

    def _contract_tensor(
        self, tensor: Tensor, sites: tuple[_ProbeSite, ...], probe_index: int
    ) -> _MatrixPolynomial:
        """Return the sum of the matrices of `tensor`, weighted by a probe's amplitudes on `sites`.

        `probe_index` selects the probe. The result is cached.
        """
        key = (probe_index, id(tensor), sites)
        if key not in self._contracted:
            parities = self._claim.model.parities
            terms = []
            for word, polynomial in self._matrices[id(tensor)].items():
                amplitude = 1
                for (site, twist), level in zip(sites, word, strict=True):
                    sign = -1 if twist and parities[level] else 1
                    amplitude *= sign * hash_to_integer(probe_index, site, level)
                terms += [(n, matrix * amplitude) for n, matrix in polynomial.items()]
            self._contracted[key] = _sum_by_power(terms)
        return self._contracted[key]


def _multiply_polynomials(first: _MatrixPolynomial, second: _MatrixPolynomial) -> _MatrixPolynomial:
    """Return the product of two polynomials with matrix coefficients."""
    return _sum_by_power((n + m, left * right) for n, left in first.items() for m, right in second.items())


def _sum_by_power(terms: Iterable[tuple[int, acb_mat]]) -> _MatrixPolynomial:
    """Return the sum of the (power, coefficient) `terms` as a polynomial."""
    total: _MatrixPolynomial = {}
    for n, matrix in terms:
        total[n] = total[n] + matrix if n in total else matrix
    return total
