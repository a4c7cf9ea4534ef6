"""Blocks: tensors on a few adjacent sites, with one matrix for each word that the constraint allows.

A block stores its entries as a flat vector, in the order (word, left bond, right bond). Every operation is
linear in that vector, so the same code acts on floats, on high-precision or SymPy numbers, and on a sparse
matrix with one column for each unknown.

A *site tensor* has shape (allowed level, left, right). A *bulk tensor* has shape (left, level, right).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from scarfinder.model.basis import count_words, enumerate_words
from scarfinder.model.connections import IndexedBasis
from scarfinder.model.model import Model

type BlockValues = Any  # a vector, or a dense or sparse matrix whose columns are such vectors

_DENSE_FILL_FRACTION = 0.05  # of nonzero entries, above which dense products are faster
_MAX_CACHED_ENTRIES = 5_000  # building a smaller product matrix costs more than applying it


def _find_word_indices(model: Model, queries: np.ndarray) -> np.ndarray:
    """Return the index among the allowed words of each row of `queries`, or -1 for a forbidden word."""
    return IndexedBasis(enumerate_words(model, queries.shape[1]), model.levels).find_indices(queries)


@lru_cache(maxsize=1024)
def split_words(
    model: Model, left_width: int, right_width: int, forbidden: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Split each allowed word of `left_width + right_width` sites into its left and its right part.

    With `forbidden`, split instead each forbidden word whose two parts are allowed.

    Returns:
        For each word, the index of its left part among the allowed words of that width, and that of its right
        part.
    """
    if not forbidden:
        joined = enumerate_words(model, left_width + right_width)
        left_indices = _find_word_indices(model, joined[:, :left_width])
        return left_indices, _find_word_indices(model, joined[:, left_width:])
    is_forbidden = np.ones((count_words(model, left_width), count_words(model, right_width)), dtype=bool)
    is_forbidden[split_words(model, left_width, right_width)] = False
    left_indices, right_indices = np.nonzero(is_forbidden)
    return left_indices, right_indices


def to_site_tensors(model: Model, cell: Iterable[np.ndarray]) -> list[np.ndarray]:
    """Convert arrays of shape (left, level, right) to shape (allowed level, left, right)."""
    return [tensor.swapaxes(0, 1)[enumerate_words(model, 1)[:, 0]] for tensor in cell]


def to_bulk_tensors(model: Model, tensors: Sequence[np.ndarray] | np.ndarray) -> list[np.ndarray]:
    """Convert arrays of shape (allowed level, left, right) to shape (left, level, right)."""
    cell = []
    for tensor in tensors:
        converted = np.zeros((tensor.shape[1], model.levels, tensor.shape[2]), dtype=tensor.dtype)
        converted[:, enumerate_words(model, 1)[:, 0]] = tensor.swapaxes(0, 1)
        cell.append(converted)
    return cell


@dataclass(frozen=True, eq=False)
class _ObjectSparseMatrix:
    """A sparse matrix in coordinate format for Python objects, which SciPy does not support."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    row_count: int

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        result = np.zeros(self.row_count, dtype=object)
        np.add.at(result, self.rows, self.values * vector[self.columns])
        return result


def build_sparse_matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    """Build a sparse matrix from `values`, `rows` and `columns`, broadcast together.

    Duplicates are summed.
    """
    values, rows, columns = (array.ravel() for array in np.broadcast_arrays(values, rows, columns))
    if values.dtype == object:
        return _ObjectSparseMatrix(values, rows, columns, shape[0])
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def stack_rows(parts: Sequence[BlockValues]) -> BlockValues:
    """Concatenate vectors, dense matrices or sparse matrices along their first axis."""
    if scipy.sparse.issparse(parts[0]):
        return scipy.sparse.vstack(parts, format="csr")
    return np.concatenate(parts)


def to_dense(values: BlockValues) -> np.ndarray:
    """Return `values` as a NumPy array."""
    return values.toarray() if scipy.sparse.issparse(values) else values


def to_dense_if_faster(values: BlockValues) -> BlockValues:
    """Convert a sparse matrix to a dense one if so many entries are nonzero that its products get faster."""
    if scipy.sparse.issparse(values) and values.nnz > _DENSE_FILL_FRACTION * math.prod(values.shape):
        return values.toarray()
    return values


def _assemble_product_matrix(
    model: Model, factor: np.ndarray, on_left: bool, widths: tuple[int, int], far_bond: int, forbidden: bool
) -> Any:
    """Return `build_product_matrix(model, factor, on_left, widths, far_bond, forbidden)`, without caching."""
    left_words, right_words = split_words(model, *widths, forbidden)
    factor_words, block_words = (left_words, right_words) if on_left else (right_words, left_words)
    word, factor_row, factor_column = (index[:, None] for index in np.nonzero((factor != 0)[factor_words]))
    left_bond, right_bond = factor.shape[1:]
    far_index = np.arange(far_bond)
    if on_left:
        rows = (word * left_bond + factor_row) * far_bond + far_index
        columns = (block_words[word] * right_bond + factor_column) * far_bond + far_index
        outer_bond, inner_bond, block_width = left_bond, right_bond, widths[1]
    else:
        rows = (word * far_bond + far_index) * right_bond + factor_column
        columns = (block_words[word] * far_bond + far_index) * left_bond + factor_row
        outer_bond, inner_bond, block_width = right_bond, left_bond, widths[0]
    shape = (
        len(factor_words) * outer_bond * far_bond,
        count_words(model, block_width) * inner_bond * far_bond,
    )
    return build_sparse_matrix(factor[factor_words[word], factor_row, factor_column], rows, columns, shape)


@lru_cache(maxsize=1024)
def _get_cached_product_matrix(
    model: Model, factor_bytes: bytes, dtype: np.dtype, shape: tuple[int, ...], *arguments: Any
) -> Any:
    """Memoise `_assemble_product_matrix`, with the factor given as hashable bytes, dtype and shape."""
    return _assemble_product_matrix(model, np.frombuffer(factor_bytes, dtype).reshape(shape), *arguments)


def build_product_matrix(
    model: Model,
    factor: np.ndarray,
    on_left: bool,
    widths: tuple[int, int],
    far_bond: int,
    forbidden: bool = False,
) -> Any:
    """Build the sparse matrix that maps the flat entries of a block X to those of factor·X or X·factor.

    Args:
        model: Supplies the allowed words.
        factor: An array of shape (word, left, right).
        on_left: Whether `factor` multiplies X from the left.
        widths: The site counts of the left and the right operand.
        far_bond: The dimension of the bond of X that is not contracted.
        forbidden: Whether the result is on the words that the concatenation forbids, not the allowed ones.
    """
    entry_count = count_words(model, sum(widths)) * factor[0].size * far_bond
    if factor.dtype == object or entry_count > _MAX_CACHED_ENTRIES:
        return _assemble_product_matrix(model, factor, on_left, widths, far_bond, forbidden)
    return _get_cached_product_matrix(
        model, factor.tobytes(), factor.dtype, factor.shape, on_left, widths, far_bond, forbidden
    )


@dataclass(frozen=True, eq=False)
class SiteBlock:
    """A tensor on the sites `start` to `end - 1`.

    Attributes:
        left_bond: The dimension of the bond left of `start`.
        right_bond: The dimension of the bond left of `end`.
        values: The `size` flat entries, or a matrix with `size` rows. None if only the shape matters.
    """

    model: Model
    start: int
    end: int
    left_bond: int
    right_bond: int
    values: BlockValues = None

    @property
    def width(self) -> int:
        return self.end - self.start

    @property
    def shape(self) -> tuple[int, int, int]:
        return count_words(self.model, self.width), self.left_bond, self.right_bond

    @property
    def size(self) -> int:
        return count_words(self.model, self.width) * self.left_bond * self.right_bond

    def with_values(self, values: BlockValues) -> SiteBlock:
        """Return a block with the same sites and bonds, and with `values` as its entries."""
        return replace(self, values=values)

    def with_unknown_values(self) -> SiteBlock:
        """Return a copy whose values are the sparse identity matrix.

        A linear operation on the copy then gives the matrix of that operation.
        """
        return self.with_values(scipy.sparse.eye_array(self.size, format="csr"))

    def translate(self, offset: int) -> SiteBlock:
        """Return this block moved `offset` sites to the right."""
        return replace(self, start=self.start + offset, end=self.end + offset)

    def __add__(self, other: SiteBlock) -> SiteBlock:
        return self.with_values(self.values + other.values)

    def __sub__(self, other: SiteBlock) -> SiteBlock:
        return self.with_values(self.values - other.values)

    def multiply_left(self, factor: np.ndarray, width: int = 1, forbidden: bool = False) -> SiteBlock:
        """Return factor·block, for a `factor` of shape (word, left, right) on `width` sites.

        With `forbidden`, the result's values are those on the words that the concatenation forbids.
        """
        widths = (width, self.width)
        matrix = build_product_matrix(self.model, factor, True, widths, self.right_bond, forbidden)
        return replace(self, start=self.start - width, left_bond=factor.shape[1], values=matrix @ self.values)

    def multiply_right(self, factor: np.ndarray, width: int = 1, forbidden: bool = False) -> SiteBlock:
        """Return block·factor. The arguments are those of `multiply_left`."""
        widths = (self.width, width)
        matrix = build_product_matrix(self.model, factor, False, widths, self.left_bond, forbidden)
        return replace(self, end=self.end + width, right_bond=factor.shape[2], values=matrix @ self.values)


def fill_blocks(blocks: Sequence[SiteBlock], values: BlockValues = None) -> list[SiteBlock]:
    """Return copies of `blocks` whose values are consecutive slices of the rows of `values`.

    By default `values` is the sparse identity matrix, so that every entry is an unknown.
    """
    ends = np.cumsum([block.size for block in blocks])
    if values is None:
        values = scipy.sparse.eye_array(ends[-1], format="csr")
    return [
        block.with_values(values[end - block.size : end]) for block, end in zip(blocks, ends, strict=True)
    ]


def split_first_site(model: Model, entries: np.ndarray, width: int) -> np.ndarray:
    """Reshape a block on `width` sites from (word, left, right) to (first level, left, rest × right)."""
    first_levels, remaining_words = split_words(model, 1, width - 1)
    _, left_bond, right_bond = entries.shape
    split = np.zeros(
        (count_words(model, 1), left_bond, count_words(model, width - 1), right_bond), entries.dtype
    )
    split[first_levels, :, remaining_words] = entries
    return split.reshape(len(split), left_bond, -1)
