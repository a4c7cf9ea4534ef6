"""The configurations that H connects, against the dense matrix of an independent reference."""

import numpy as np
import pytest

from scarfinder import load_model
from scarfinder.model.basis import enumerate_basis, list_allowed_words
from scarfinder.model.connections import ChainOperator, IndexedBasis, apply_moves, build_moves

X = np.array([[0, 1], [1, 0]])
BLOCKADE = load_model({"levels": 2, "forbid": ["11"], "bulk": "(ketbra(0, 1) + ketbra(1, 0))[j] + 3*n[j]"})


def build_blockade_matrix(length):
    """Return Π Σ (X + 3 n) Π on an open chain, from Kronecker products."""
    term = X + np.diag([0, 3])
    matrix = sum(np.kron(np.kron(np.eye(2**j), term), np.eye(2 ** (length - 1 - j))) for j in range(length))
    allowed = [code for code in range(2**length) if not code & (code >> 1)]
    return matrix[np.ix_(allowed, allowed)]


def test_an_indexed_basis_applies_an_operator_inside_the_constraint():
    basis = IndexedBasis(enumerate_basis(BLOCKADE, 6, "open"), 2)
    kets, bras, values = np.array([[0], [1], [1]]), np.array([[1], [0], [1]]), np.array([1, 1, 3])
    matrix = np.zeros((21, 21))
    for site in range(6):
        sources, elements, targets = basis.get_connections([site], kets, bras)
        matrix[targets, sources] += values[elements]
    assert np.array_equal(matrix, build_blockade_matrix(6))


def test_configurations_whose_codes_exceed_64_bits_are_connected():
    basis = IndexedBasis(np.eye(70, dtype=np.int8)[::-1], 2)
    sources, _, targets = basis.get_connections([0, 69], np.array([[1, 0]]), np.array([[0, 1]]))
    assert (sources.tolist(), targets.tolist()) == ([69], [0])
    assert basis.find_indices(np.ones((1, 70), dtype=np.int8)).tolist() == [-1]


def test_moves_give_the_rows_of_the_projected_hamiltonian():
    indices = {word: index for index, word in enumerate(list_allowed_words(BLOCKADE, 5))}
    moves = [move for j in range(5) for move in build_moves(BLOCKADE, BLOCKADE.bulk[0], j)]
    matrix = np.zeros((13, 13))
    for word, row in indices.items():
        for column, value in apply_moves(moves, word, indices):
            matrix[row, column] += float(value)
    assert np.array_equal(matrix, build_blockade_matrix(5))
    assert {(move.first, move.last) for move in build_moves(BLOCKADE, BLOCKADE.bulk[0], 2)} == {
        (1, 3),
        (2, 2),
    }


@pytest.mark.parametrize(
    ("bra", "expected"),
    [
        ((1, 0, 0, 0), {(0, 1, 0, 0): 1, (0, 0, 0, 1): 1}),
        ((1, 1, 0, 0), {(1, 0, 1, 0): 1, (0, 1, 0, 1): -1}),
    ],
)
def test_a_fermion_that_crosses_the_seam_passes_all_the_others(bra, expected):
    model = load_model({"site": "fermion", "bulk": "Cdag[j] * C[j+1] + hc"})
    assert dict(ChainOperator(model, 4, "ring", int).iter_connections(bra)) == expected
