"""A solution of a system of matrix polynomials, to any number of bits.

The values that a solver left in floating point are read as exact binary numbers. Entries whose exact values
are known are replaced, and Newton's method corrects the unknown ones until the residual is small enough.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import sympy as sp
from flint import acb, acb_mat, ctx

from scarfinder.exact.recognition import GUARD_BITS, evaluate_midpoint
from scarfinder.tensors.linalg import factor_pseudo_inverse
from scarfinder.tolerances import ACCUMULATED_ROUNDING_TOLERANCE
from scarfinder.uniform.elimination import CurrentElimination
from scarfinder.uniform.newton import refine_root
from scarfinder.uniform.polynomials import PolynomialSystem, Product, Unknowns

type EntryIndex = tuple[int, int, int]  # variable, row, column

_MIN_DENSE_ROW_TERMS = 16  # above this many terms per row, one large matrix product is faster than their sum


class Refinement:
    """An isolated, regular solution that can be refined repeatedly, each time from the last result.

    Args:
        system: The equations.
        values: The solution in double precision, shape (variable, χ, χ).
        unknowns: The entries that Newton's method corrects. The others keep their values, unless `exact` or
            `base` supplies them.
        exact: Exact values for some entries.
        base: Maps a number of bits to the values of the leading variables at that precision. For an edge
            equation, those are the variables of the refined bulk.
    """

    def __init__(
        self,
        system: PolynomialSystem,
        values: np.ndarray,
        unknowns: Unknowns,
        exact: Mapping[EntryIndex, sp.Expr] | None = None,
        base: Callable[[int], list[acb_mat]] | None = None,
    ) -> None:
        self.system, self.values, self.unknowns = system, values, unknowns
        self._exact, self._base = exact or {}, base
        self._matrices = [acb_mat(matrix.tolist()) for matrix in values]
        self._bits = 0

    def compute_matrices(self, bits: int) -> list[acb_mat]:
        """Return every variable as a χ × χ matrix, correct to at least `bits` bits.

        The result is cached as the start of the next call, so it must not be mutated.

        Raises:
            FitError: Newton's method stalls.
        """
        if bits <= self._bits:
            return self._matrices
        size = self.values.shape[1]
        base_matrices = self._base(bits) if self._base else []
        self._matrices[: len(base_matrices)] = base_matrices
        with ctx.workprec(bits + 2 * GUARD_BITS):
            for (variable, row, column), value in self._exact.items():
                self._matrices[variable][row, column] = evaluate_midpoint(value)
            entries = [entry for matrix in self._matrices for entry in matrix.entries()]
            # The base has only its own guard bits, so a solution that depends on it can have fewer.
            target_bits = bits + (GUARD_BITS // 3 if base_matrices else GUARD_BITS)
            compute_residual = build_precise_residual(self.system, size)
            entries = refine_root(compute_residual, self._jacobian_pseudoinverse, entries, target_bits)
        self._matrices, self._bits = _to_matrices(entries, size), bits
        return self._matrices

    @cached_property
    def _jacobian_pseudoinverse(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from a flat residual to the flat least-squares solution dx of J dx = residual."""
        system, values, unknowns = self.system, self.values, self.unknowns
        if elimination := CurrentElimination.try_create(system, values, unknowns):
            return elimination.solve_linearised_system
        jacobian = system.compute_jacobian(system.evaluate_products(values), unknowns)
        left, right = factor_pseudo_inverse(jacobian, ACCUMULATED_ROUNDING_TOLERANCE)
        return lambda residual: unknowns.expand(left @ (right @ residual)).ravel()


def _to_matrices(entries: list[acb], size: int) -> list[acb_mat]:
    """Split the flat list `entries` into square matrices of `size` rows."""
    return [acb_mat(size, size, entries[k : k + size**2]) for k in range(0, len(entries), size**2)]


def build_precise_residual(system: PolynomialSystem, size: int) -> Callable[[list[acb]], list[acb]]:
    """Return a function from the flat entries of all variables to those of all rows of `system`.

    The matrices have `size` rows. The coefficients are rounded to FLINT's working precision at this call.
    """
    coefficients = [evaluate_midpoint(value) for _, _, value in system.terms]
    distinct_products = dict.fromkeys(product for _, product, _ in system.terms)
    columns = {product: column for column, product in enumerate(distinct_products)}
    dense_coefficients = None
    if len(system.terms) > system.row_count * max(_MIN_DENSE_ROW_TERMS, len(columns) / 8):
        dense_coefficients = acb_mat(system.row_count, len(columns))
        for (row, product, _), coefficient in zip(system.terms, coefficients, strict=True):
            dense_coefficients[row, columns[product]] += coefficient

    def compute_residual(entries: list[acb]) -> list[acb]:
        multiply = build_product_function(_to_matrices(entries, size))
        if dense_coefficients is not None:
            flat_products = acb_mat([multiply(product).entries() for product in columns])
            return (dense_coefficients * flat_products).mid().entries()
        rows = [acb_mat(size, size)] * system.row_count
        for (row, product, _), coefficient in zip(system.terms, coefficients, strict=True):
            rows[row] = rows[row] + multiply(product) * coefficient
        return [entry for row in rows for entry in row.mid().entries()]

    return compute_residual


def build_product_function(matrices: Sequence[acb_mat]) -> Callable[[Product], acb_mat]:
    """Return a function from a nonempty tuple of indices to that product of `matrices`. It caches halves."""

    @cache
    def multiply(indices: Product) -> acb_mat:
        middle = len(indices) // 2
        return multiply(indices[:middle]) * multiply(indices[middle:]) if middle else matrices[indices[0]]

    return multiply
