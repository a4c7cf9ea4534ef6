"""Systems of polynomial equations in matrices, with their analytic Jacobians and normal equations.

Every variable is a square matrix of one size χ. Smaller ones are padded with zeros, and a scalar is a
multiple of the identity. The values of all variables are one array, of shape (variable, χ, χ).

Each block of the Jacobian J is a sum of Kronecker products L ⊗ Rᵀ, and so is each block of J†J. `GramPlan`
uses that to build J†J in χ⁴ operations per pair of terms, rather than χ⁶.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import sympy as sp

from scarfinder.tensors.linalg import cast_to_real_if_exact
from scarfinder.tensors.numeric import to_complex
from scarfinder.tolerances import RANK_TOLERANCE

type Product = tuple[int, ...]  # variable indices, multiplied in this order
type Monomial = tuple[int, Product, sp.Expr]  # the row that it adds to, its product, its exact coefficient

_MAX_DIRECT_GRAM_COST = 5e5  # operations, below which forming J is faster than a `GramPlan`


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The entries that a solver may change.

    Attributes:
        mask: The unknown matrix entries, shape (variable, χ, χ).
        scalars: The variables that are an unknown multiple of the identity.
    """

    mask: np.ndarray
    scalars: tuple[int, ...] = ()

    @cached_property
    def indices(self) -> np.ndarray:
        """The index of each unknown in the flattened values. A scalar is represented by its first entry."""
        mask = self.mask.copy()
        mask[list(self.scalars), 0, 0] = True
        return np.flatnonzero(mask)

    def select(self, derivatives: np.ndarray) -> np.ndarray:
        """Reduce the last axis of `derivatives` from one column per entry to one per unknown."""
        size = self.mask.shape[1]
        selected = derivatives.take(self.indices, axis=-1)
        for scalar in self.scalars:
            first = scalar * size**2
            diagonal = derivatives[..., first : first + size**2 : size + 1]
            selected[..., self.indices.searchsorted(first)] = diagonal.sum(axis=-1)
        return selected

    def expand(self, step: np.ndarray) -> np.ndarray:
        """Convert a `step` in the unknowns, a vector, to a change of the values, shape (variable, χ, χ)."""
        change = np.zeros(self.mask.shape, dtype=step.dtype)
        change.ravel()[self.indices] = step
        for scalar in self.scalars:
            np.fill_diagonal(change[scalar], change[scalar, 0, 0])
        return change


class ProductTable:
    """Evaluates the `required` products of variables, each from its prefix that is one factor shorter.

    Attributes:
        products: The required products and all their prefixes, shortest first.
        index: The index of each product in `products`.
    """

    def __init__(self, required: Iterable[Product]) -> None:
        prefixes = {product[:n] for product in required for n in range(len(product) + 1)} | {()}
        self.products = sorted(prefixes, key=lambda product: (len(product), product))
        self.index = {product: k for k, product in enumerate(self.products)}
        self._layers = []
        for length in range(1, len(self.products[-1]) + 1):
            layer = [product for product in self.products if len(product) == length]
            prefix_indices = np.array([self.index[product[:-1]] for product in layer])
            last_factors = np.array([product[-1] for product in layer])
            first = self.index[layer[0]]
            self._layers.append((slice(first, first + len(layer)), prefix_indices, last_factors))

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """Return every product, shape (product, χ, χ), from `values`, shape (variable, χ, χ)."""
        table = np.empty((len(self.products), *values.shape[1:]), dtype=values.dtype)
        table[0] = np.eye(values.shape[1])
        for layer, prefix_indices, last_factors in self._layers:
            np.matmul(table.take(prefix_indices, axis=0), values.take(last_factors, axis=0), out=table[layer])
        return table


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The product rule applied to a system. A slot t is one occurrence of a variable in one product.

    Row r changes by Σ_t weights[r, t] · left[t] · d(variable[t]) · right[t], where `left` and `right` index
    the system's `ProductTable`.
    """

    weights: scipy.sparse.csr_array
    variable: np.ndarray
    left: np.ndarray
    right: np.ndarray


class OuterProductSums:
    """Computes, for each distinct label, Σ lefts[t] ⊗ rights[t] over the t with `labels`[t] equal to it.

    Labels with similar numbers of terms are padded to one count, so that each such group is one batched
    matrix product.
    """

    def __init__(self, labels: np.ndarray) -> None:
        order = np.argsort(labels, kind="stable")
        distinct, first, counts = np.unique(labels[order], return_index=True, return_counts=True)
        size_classes = np.ceil(np.log(counts) / np.log(4) - RANK_TOLERANCE).clip(min=1)
        self._groups = []
        for size_class in np.unique(size_classes):
            members = np.flatnonzero(size_classes == size_class)
            positions = np.arange(max(2, int(counts[members].max())))
            is_present = positions < counts[members, None]
            terms = order[first[members, None] + positions * is_present]
            self._groups.append((distinct[members], terms, is_present[:, :, None].astype(float)))

    def evaluate(self, lefts: np.ndarray, rights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (labels, sums of shape (label, m, n)) for each group of labels.

        `lefts` has shape (term, m), and `rights` has shape (term, n).
        """
        for labels, terms, is_present in self._groups:
            padded_lefts = lefts.take(terms, axis=0) * is_present
            yield labels, padded_lefts.transpose(0, 2, 1) @ rights.take(terms, axis=0)


def _find_unique_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distinct pairs (first[k], second[k]) as two arrays, and for each k the index of its pair."""
    base = int(second.max()) + 1
    codes, inverse = np.unique(first.astype(np.int64) * base + second, return_inverse=True)
    return codes // base, codes % base, inverse


class GramPlan:
    """The index tables that build J†J and J†·residual without J. They are computed once for a system."""

    def __init__(self, derivatives: Derivatives, variable_count: int) -> None:
        variable, left, right = derivatives.variable, derivatives.left, derivatives.right
        self._variable_count, self._left, self._right = variable_count, left, right
        self._adjoint_weights = derivatives.weights.conj().T.tocsr()
        slots = np.arange(len(variable))
        self._sum_by_variable = scipy.sparse.csr_array(
            (np.ones(len(slots)), (variable, slots)), (variable_count, len(slots))
        )
        slot_pairs = (self._adjoint_weights @ derivatives.weights).tocoo()
        is_upper = variable[slot_pairs.row] <= variable[slot_pairs.col]
        bra, ket = slot_pairs.row[is_upper], slot_pairs.col[is_upper]
        self._left_bra, self._left_ket, left_pair = _find_unique_pairs(left[bra], left[ket])
        self._right_bra, self._right_ket, right_pair = _find_unique_pairs(right[bra], right[ket])
        # Terms of one block that share their left factor are summed before the outer product is taken.
        block_labels = variable[bra] * variable_count + variable[ket]
        group_block, self._group_left, group = _find_unique_pairs(block_labels, left_pair)
        self._sum_by_group = scipy.sparse.csr_array((slot_pairs.data[is_upper], (group, right_pair)))
        self._outer_sums = OuterProductSums(group_block)

    def compute_gram_matrix(self, products: np.ndarray) -> np.ndarray:
        """Return J†J, shape (variable·χ², variable·χ²), from `products`, shape (product, χ, χ)."""
        size = products.shape[1]
        conjugate, transposed = products.conj(), products.transpose(0, 2, 1)
        # [x] a, [x] c -> a c   and   b [x], d [x] -> b d
        lefts = conjugate.take(self._left_bra, 0).transpose(0, 2, 1) @ products.take(self._left_ket, 0)
        rights = conjugate.take(self._right_bra, 0) @ transposed.take(self._right_ket, 0)
        lefts = lefts.reshape(-1, size**2).take(self._group_left, 0)
        rights = self._sum_by_group @ rights.reshape(-1, size**2)
        gram = np.zeros((self._variable_count, size, size) * 2, dtype=rights.dtype)
        for block, total in self._outer_sums.evaluate(lefts, rights):
            bra, ket = np.divmod(block, self._variable_count)
            total = total.reshape(-1, size, size, size, size)  # a c b d
            gram[ket, :, :, bra] = total.transpose(0, 2, 4, 1, 3).conj()
            gram[bra, :, :, ket] = total.transpose(0, 1, 3, 2, 4)
        return gram.reshape(self._variable_count * size**2, -1)

    def compute_gradient(self, products: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return J†·`residual`, shape (variable, χ²), for a `residual` of shape (row, χ, χ)."""
        adjoints = products.conj().transpose(0, 2, 1)
        weighted = self._adjoint_weights @ residual.reshape(len(residual), -1)
        weighted = weighted.reshape(-1, *residual.shape[1:])
        by_slot = adjoints.take(self._left, 0) @ weighted @ adjoints.take(self._right, 0)
        return self._sum_by_variable @ by_slot.reshape(len(by_slot), -1)


class PolynomialSystem:
    """`row_count` matrix equations in `variable_count` matrices: the `terms` of each row sum to zero.

    Most methods take the result of `evaluate_products` rather than the values, so that they share that work.
    """

    def __init__(self, variable_count: int, row_count: int, terms: Sequence[Monomial]) -> None:
        self.variable_count, self.row_count, self.terms = variable_count, row_count, terms

    @cached_property
    def table(self) -> ProductTable:
        """The `ProductTable` of every contiguous subsequence of each monomial's factors."""
        products = {product for _, product, _ in self.terms}
        return ProductTable(product[n:] for product in products for n in range(len(product)))

    @cached_property
    def coefficients(self) -> scipy.sparse.csr_array:
        """The coefficients in floating point, shape (row, product of `table`)."""
        values = cast_to_real_if_exact(np.array([to_complex(value) for _, _, value in self.terms]))
        rows = [row for row, _, _ in self.terms]
        columns = [self.table.index[product] for _, product, _ in self.terms]
        matrix = scipy.sparse.csr_array((values, (rows, columns)), (self.row_count, len(self.table.products)))
        matrix.eliminate_zeros()
        return matrix

    @property
    def is_real(self) -> bool:
        return not np.iscomplexobj(self.coefficients.data)

    @cached_property
    def derivatives(self) -> Derivatives:
        """The `Derivatives`, with one slot for each factor of each product that has a nonzero coefficient."""
        index, products = self.table.index, self.table.products
        slots = np.array(
            [
                (column, variable, index[products[column][:n]], index[products[column][n + 1 :]])
                for column in np.unique(self.coefficients.indices).tolist()
                for n, variable in enumerate(products[column])
            ]
        )
        variable, left, right = slots[:, 1:].T.copy()
        return Derivatives(self.coefficients[:, slots[:, 0]].tocsr(), variable, left, right)

    def evaluate_products(self, values: np.ndarray) -> np.ndarray:
        """Return the products of `table`, shape (product, χ, χ), from `values`, shape (variable, χ, χ)."""
        return self.table.evaluate(values)

    def compute_residual(self, products: np.ndarray) -> np.ndarray:
        """Return the value of each equation, shape (row, χ, χ), from the evaluated `products`."""
        flat = self.coefficients @ products.reshape(len(products), -1)
        return flat.reshape(self.row_count, *products.shape[1:])

    @cached_property
    def _jacobian_plan(self) -> tuple[OuterProductSums, np.ndarray, np.ndarray]:
        """The `OuterProductSums` over the blocks (row, variable) of J, and each term's slot and weight."""
        weights = self.derivatives.weights.tocoo()
        blocks = weights.row.astype(np.int64) * self.variable_count + self.derivatives.variable[weights.col]
        return OuterProductSums(blocks), weights.col, weights.data[:, None]

    def compute_jacobian(self, products: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return the Jacobian in `unknowns`, shape (row·χ², unknown), from the evaluated `products`.

        The equations are holomorphic, so it is valid for complex steps too.
        """
        outer_sums, slots, weights = self._jacobian_plan
        size = products.shape[1]
        lefts = weights * products.reshape(-1, size**2).take(self.derivatives.left[slots], axis=0)
        rights = products.reshape(-1, size**2).take(self.derivatives.right[slots], axis=0)
        shape = (self.row_count, size, size, self.variable_count, size, size)
        jacobian = np.zeros(shape, np.result_type(lefts, rights))
        for block, total in outer_sums.evaluate(lefts, rights):
            row, variable = np.divmod(block, self.variable_count)
            # d(L V R)[a, b] / dV[c, d] = L[a, c] R[d, b]:  (a c)(d b) -> a b c d
            jacobian[row, :, :, variable] = total.reshape(-1, size, size, size, size).transpose(0, 1, 4, 2, 3)
        return unknowns.select(jacobian.reshape(self.row_count * size**2, -1))

    @cached_property
    def _gram_plan(self) -> GramPlan:
        return GramPlan(self.derivatives, self.variable_count)

    def build_normal_equations(
        self, products: np.ndarray, residual: np.ndarray, unknowns: Unknowns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (J†J, J†·`residual`) for the Jacobian J in `unknowns`, at the evaluated `products`.

        `residual` has shape (row, χ, χ). J itself is formed only for small systems.
        """
        size = products.shape[1]
        if size == 1 or self.row_count * self.variable_count**2 * size**6 < _MAX_DIRECT_GRAM_COST:
            jacobian = self.compute_jacobian(products, unknowns)
            adjoint = jacobian.conj().T
            return adjoint @ jacobian, adjoint @ residual.ravel()
        gram = unknowns.select(unknowns.select(self._gram_plan.compute_gram_matrix(products)).T).T
        return gram, unknowns.select(self._gram_plan.compute_gradient(products, residual).ravel())

    def compute_gram_matrix(self, values: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return J†J in the `unknowns`, at `values` of shape (variable, χ, χ)."""
        products = self.evaluate_products(values)
        return self.build_normal_equations(products, self.compute_residual(products), unknowns)[0]
