"""Models with a planted state of large bond dimension.

Each builder returns the data of a model file, and the state's tensor, of shape (left, level, right).
"""

from functools import partial, reduce
from itertools import count, product

import numpy as np
from flint import fmpz_mat

from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.reduction import is_same_state

_ELEMENTS_PER_TERM = 400


def _multiply_words(matrices, length):
    """Return the product of `matrices` on each word of `length` sites, shape (word, entry)."""
    return np.array([reduce(np.matmul, word).ravel() for word in product(matrices, repeat=length)])


def _find_integer_kernel(rows):
    """Return short integer vectors, by LLL, that span the left null space of the matrix `rows`."""
    lattice = np.hstack([np.eye(len(rows), dtype=int), rows]).astype(object)
    lattice[:, len(rows) :] *= 2**40
    reduced = np.array(fmpz_mat(lattice.tolist()).lll().tolist(), dtype=object)
    return np.array(
        [[int(x) for x in row[: len(rows)]] for row in reduced if not any(row[len(rows) :])], object
    )


def _format_terms(matrix, levels, width):
    """Return the texts of terms whose sum is the real symmetric `matrix` on `width` sites."""
    words = [" ".join(map(str, word)) + " " for word in product(range(levels), repeat=width)]
    words = [word.replace(" ", "") for word in words] if levels <= 10 else words
    elements = [
        f'({matrix[a, b]}{"/2" if a == b else ""})*ketbra("{words[a]}","{words[b]}")[j]'
        for a, b in np.argwhere(np.triu(matrix)).tolist()
    ]
    starts = range(0, len(elements), _ELEMENTS_PER_TERM)
    return ["+".join(elements[first : first + _ELEMENTS_PER_TERM]) + " + hc" for first in starts]


def _sample_parent_term(rng, matrices, width, charges=None, rank_fraction=1.0):
    """Return an indefinite integer matrix that annihilates the support of `matrices` on `width` sites.

    It conserves `charges`, one for each word. Its range is `rank_fraction` of the support's complement.
    """
    words = _multiply_words(matrices, width)
    charges = np.zeros(len(words)) if charges is None else charges
    matrix, blocks = np.zeros((len(words),) * 2, dtype=object), []
    for sector in (np.flatnonzero(charges == charge) for charge in np.unique(charges)):
        kernel = _find_integer_kernel(words[sector])
        kernel = kernel[: round(rank_fraction * len(kernel))]
        if len(kernel):
            weights = rng.integers(-1, 2, (len(kernel),) * 2)
            weights = weights + weights.T + np.diag(rng.choice([-5, 5], len(kernel)))
            blocks.append((sector, kernel.T @ weights.astype(object) @ kernel))
    largest = max(np.abs(block).max() for _, block in blocks)
    for sector, block in blocks:  # scale the sectors to one magnitude
        matrix[np.ix_(sector, sector)] = block * (largest // np.abs(block).max())
    return matrix


def _sample_injective_matrices(rng, allowed, size=1):
    """Return an injective tensor (level, χ, χ) of integers up to `size` on the mask `allowed`."""
    levels, bond, _ = allowed.shape
    length = next(n for n in count(2) if levels**n >= 8 * bond**2)
    while True:
        matrices = rng.integers(-size, size + 1, allowed.shape) * allowed
        values = np.linalg.svd(_multiply_words(matrices, length), compute_uv=False)
        if values[-1] > 1e-3 * values[0]:
            return matrices


def _compute_min_width(levels, bond):
    """Return the least number of sites whose space is at least 5/4 of a support of dimension `bond`²."""
    return next(width for width in count(2) if 0.8 * levels**width >= bond**2)


def _build_model_and_tensor(matrix, matrices, width, extra=()):
    """Return the model with `matrix` on `width` sites and the `extra` terms, and the tensor of `matrices`."""
    terms = _format_terms(matrix, len(matrices), width) + list(extra)
    return {"levels": len(matrices), "bulk": terms}, np.array(matrices, dtype=float).swapaxes(0, 1)


def build_dense_model(rng, bond, levels, size=1, rank_fraction=1.0):
    """Plant random integer matrices, with entries up to `size`, under a random parent term."""
    matrices = _sample_injective_matrices(rng, np.ones((levels, bond, bond), int), size)
    width = _compute_min_width(levels, bond)
    return _build_model_and_tensor(
        _sample_parent_term(rng, matrices, width, rank_fraction=rank_fraction), matrices, width
    )


def build_telescoping_model(rng, bond, levels):
    """Plant a state at a nonzero energy density, with a random O[j] - O[j+1] as large as the terms."""
    matrices = _sample_injective_matrices(rng, np.ones((levels, bond, bond), int))
    width = _compute_min_width(levels, bond)
    matrix, one = _sample_parent_term(rng, matrices, width), np.eye(levels, dtype=int)
    size = int(np.abs(matrix).mean()) + 1
    other = rng.integers(-size, size + 1, (levels ** (width - 1),) * 2)
    matrix = matrix + np.kron(other + other.T, one) - np.kron(one, other + other.T)
    return _build_model_and_tensor(matrix, matrices, width, [f"{3 * size + 1}/7 * Id[j]"])


def build_charged_model(rng, bond, levels, modulus=None):
    """Plant a state under terms that conserve the sum of the levels, exactly or modulo `modulus`."""
    steps, width = np.arange(levels) - levels // 2, _compute_min_width(levels, bond)
    on_bond = np.arange(bond) % (modulus or 4)
    mismatch = on_bond[:, None] + steps[:, None, None] - on_bond
    matrices = _sample_injective_matrices(rng, (mismatch % (modulus or 99) == 0).astype(int), size=2)
    charges = np.array([sum(word) % (modulus or 99) for word in product(steps, repeat=width)])
    return _build_model_and_tensor(_sample_parent_term(rng, matrices, width, charges), matrices, width)


def build_sparse_model(rng, bond, levels):
    """Plant matrices in which three entries in four are zero."""
    width = _compute_min_width(levels, bond)
    while True:
        matrices = rng.choice([-1, 0, 1], (levels, bond, bond), p=[1 / 8, 3 / 4, 1 / 8])
        if np.linalg.matrix_rank(_multiply_words(matrices, width)) == bond**2:
            return _build_model_and_tensor(_sample_parent_term(rng, matrices, width), matrices, width)


def build_cluster_model(rng, bond):
    """Plant the cluster state of range log2(`bond`): each stabiliser K enters as (1 - K) times a field."""
    reach = bond.bit_length() - 1
    sides = "*".join(f"Z[j+{k}]" for k in range(2 * reach + 1) if k != reach)
    stabiliser = f"{sides}*X[j+{reach}]"
    a, b = rng.integers(2, 9, 2)
    matrices = np.zeros((2, 2**reach, 2**reach))
    for level, before in product(range(2), range(2**reach)):  # the bond index encodes the last few levels
        matrices[level, before, (2 * before + level) % 2**reach] = (-1) ** (level * before.bit_count())
    terms = [f"(1 - {stabiliser}) * ({a}*Z[j] + {b}*Z[j+1]*Z[j+{2 * reach}] - 1)"]
    return {"levels": 2, "bulk": terms}, matrices.swapaxes(0, 1)


def build_so7_model(rng, bond):
    """Plant the SO(7) state, seven anticommuting matrices of size 8, under terms that break the symmetry."""
    if bond != 8:
        raise ValueError("the SO(7) state has bond dimension 8")
    letters = {
        "1": np.eye(2, dtype=int),
        "x": [[0, 1], [1, 0]],
        "z": [[1, 0], [0, -1]],
        "e": [[0, 1], [-1, 0]],
    }
    names = ("e1x", "e1z", "1xe", "1ze", "xe1", "ze1", "eee")
    matrices = np.array([reduce(np.kron, (letters[letter] for letter in name)) for name in names])
    return _build_model_and_tensor(_sample_parent_term(rng, matrices, 2), matrices, 2)


KINDS = {
    "dense3": partial(build_dense_model, levels=3, size=2),
    "dense5": partial(build_dense_model, levels=5, size=2),
    "dense2": partial(build_dense_model, levels=2),
    "telescoping3": partial(build_telescoping_model, levels=3),
    "telescoping5": partial(build_telescoping_model, levels=5),
    "u1": partial(build_charged_model, levels=3),
    "z3": partial(build_charged_model, levels=3, modulus=3),
    "sparse": partial(build_sparse_model, levels=5),
    "cluster": build_cluster_model,
    "so7": build_so7_model,
    "telescoping2": partial(build_telescoping_model, levels=2),
    "dense4": partial(build_dense_model, levels=4),
    "dense10": partial(build_dense_model, levels=10),
    "half-rank": partial(build_dense_model, levels=5, rank_fraction=0.5),
    "low-rank": partial(build_dense_model, levels=5, rank_fraction=0.2),
}


def is_planted(claim, tensor):
    """Return whether the cell of `claim` is the planted `tensor`, in any gauge."""
    if not claim.is_single_mps or len(claim.cell) != 1 or claim.cell[0].rows != len(tensor):
        return False
    claim_tensor = np.zeros(tensor.shape, dtype=complex)
    for (level,), matrix in claim.cell[0].matrices.items():
        claim_tensor[:, level] = matrix.evalf().tolist()
    return is_same_state(Bulk((claim_tensor,)), Bulk((tensor,)))
