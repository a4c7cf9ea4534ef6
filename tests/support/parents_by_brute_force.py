"""The parents of a state on one short chain, from dense matrices, independently of the solver."""

import itertools

import numpy as np

from scarfinder.model import basis as basis_module
from scarfinder.tensors.claim_state import build_claim_mps


def iter_state_vectors(claim, length):
    """Yield the normalised vectors of `claim`: each rung, and a sample of a manifold or of a family."""
    basis = basis_module.enumerate_basis(claim.model, length, claim.boundary)
    free = [name for name in claim.symbols if name not in claim.model.symbols]
    values = [
        {name: f"{2 + k * (n + 1)}/{3 + n}" for n, name in enumerate(free)} for k in range(4 if free else 1)
    ]
    rungs = range(length + 1) if claim.tower else [None]
    choice_sequences = list(claim.sequences(length, 24)) if claim.has_choices else [None]
    for value, rung, choices in itertools.product(values, rungs, choice_sequences):
        vector = build_claim_mps(claim, length, value, rung, choices).amplitudes(basis)
        if np.linalg.norm(vector) > 1e-9:
            yield vector / np.linalg.norm(vector)


def apply_translation_sums(model, length, boundary, width, vector):
    """Return Π Σ_j |bra><ket|_j `vector` for all words of `width` sites, shape (bra, ket, configuration)."""
    basis, levels = basis_module.enumerate_basis(model, length, boundary), model.levels
    parities = np.array(model.parities)
    full = np.zeros((levels,) * length, complex)
    full[tuple(basis.T)] = vector
    total = np.zeros((levels**width, levels**width, len(basis)), complex)
    for j in range(length if boundary == "ring" else length - width + 1):
        sites = [(j + k) % length for k in range(width)]
        bras = np.ravel_multi_index(tuple(basis[:, sites].T), (levels,) * width)
        for ket_index, ket in enumerate(itertools.product(range(levels), repeat=width)):
            source = basis.copy()
            source[:, sites] = ket
            keeps_parity = parities[basis].sum(axis=1) % 2 == parities[source].sum(axis=1) % 2
            # Translating site j to the front moves the fermions before it past all the others.
            exchange_counts = [
                parities[c[:, :j]].sum(axis=1) * parities[c[:, j:]].sum(axis=1) for c in (basis, source)
            ]
            signs = keeps_parity * (-1.0) ** (exchange_counts[0] + exchange_counts[1])
            total[bras, ket_index, np.arange(len(basis))] += signs * full[tuple(source.T)]
    return total


def compute_real_rank(model, length, boundary, width, vectors):
    """Return the real rank of the map from a Hermitian term to the components of H v orthogonal to each v."""
    gram = 0
    for vector in vectors:
        applied = apply_translation_sums(model, length, boundary, width, vector)
        upper = np.triu(np.ones(applied.shape[:2]))[:, :, None]
        adjoint = applied.transpose(1, 0, 2)
        hermitian = np.where(upper, applied + adjoint, 1j * (applied - adjoint)).reshape(-1, len(vector))
        hermitian -= np.outer(hermitian @ vector.conj(), vector)
        gram = gram + (hermitian.conj() @ hermitian.T).real
    return int(np.sum(np.linalg.eigvalsh(gram) > 1e-11))


def compute_parent_dimension(claim, width, length):
    """Return the number of independent parents of `claim` with range `width` on `length` sites."""
    chain = (claim.model, length, claim.boundary, width)
    size = len(basis_module.enumerate_basis(claim.model, length, claim.boundary))
    generator = np.random.default_rng(0)
    generic = [generator.normal(size=size) + 1j * generator.normal(size=size) for _ in range(8)]
    operator_count = compute_real_rank(*chain, [vector / np.linalg.norm(vector) for vector in generic])
    return operator_count - compute_real_rank(*chain, list(iter_state_vectors(claim, length)))
