"""Properties of a claim's state on long chains: the entanglement spectrum and the correlation length."""

import math
from dataclasses import replace

import numpy as np
import sympy as sp

from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.uniform_mps import compute_transfer_moduli
from scarfinder.tolerances import CANCELLATION_TOLERANCE, JORDAN_BLOCK_TOLERANCE

_MIN_LONG_LENGTH = 64
_MAX_TRANSFER_EIGENVALUES = 16
_MAX_SCHMIDT_VALUES = 64


def evaluate_cell(claim: Claim) -> tuple[np.ndarray, ...]:
    """Return one floating-point (left, level, right) tensor for each site of the cell of `claim`."""
    ones, site_count = (sp.S.One,) * claim.cell[0].rows, count_sites(claim.cell)
    bulk = replace(claim, boundary="open", left=ones, right=ones, head=(), tail=())
    return build_claim_mps(bulk, 3 * site_count).tensors[site_count : 2 * site_count]


def compute_transfer_spectrum(claim: Claim) -> list[float]:
    """Return the largest moduli of the eigenvalues of the cell's transfer matrix, divided by the first."""
    cell = [tensor / (np.abs(tensor).max() or 1) for tensor in evaluate_cell(claim)]
    moduli = compute_transfer_moduli(cell)
    moduli = moduli[:_MAX_TRANSFER_EIGENVALUES] / (moduli[0] or 1)
    # Rounding splits the eigenvalues of Jordan blocks at 0 and 1.
    moduli[moduli < 10 * JORDAN_BLOCK_TOLERANCE] = 0
    moduli[moduli > 1 - JORDAN_BLOCK_TOLERANCE] = 1
    return moduli.tolist()


def compute_correlation_length(spectrum: list[float], cell_length: int) -> float | None:
    """Return the correlation length in sites, or None if it is infinite.

    `spectrum` is the result of `compute_transfer_spectrum` for a cell of `cell_length` sites.
    """
    second = spectrum[1] if len(spectrum) > 1 else 0.0
    if second == 1:
        return None
    return -cell_length / math.log(second) if second else 0.0


def compute_entanglement_spectrum(state: MPS, cut: int) -> list[float]:
    """Return the largest squared Schmidt values after `cut` sites, or an empty list if `state` is zero."""
    sides = []
    for tensors in (state.tensors[:cut], [tensor.T for tensor in reversed(state.tensors[cut:])]):
        remainder = np.ones((1, 1))
        for tensor in tensors:
            merged = (remainder @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
            remainder = np.linalg.qr(merged, mode="r")  # type: ignore[assignment]
            remainder /= np.abs(remainder).max() or 1
        sides.append(remainder)
    weights = compute_svd(sides[0] @ sides[1].T)[1] ** 2
    significant = weights[weights > CANCELLATION_TOLERANCE * weights.sum()]
    return (significant[:_MAX_SCHMIDT_VALUES] / (weights.sum() or 1)).tolist()


def compute_long_chain_spectrum(claim: Claim) -> tuple[int, list[float]]:
    """Return a length of at least `_MIN_LONG_LENGTH` sites, and the entanglement spectrum of `claim` there.

    The cut is at a cell boundary near the middle. The spectrum is empty if the state is zero.
    """
    cell_count = 2 * math.ceil(_MIN_LONG_LENGTH / (2 * count_sites(claim.cell)))
    length = count_sites(claim.head) + cell_count * count_sites(claim.cell) + count_sites(claim.tail)
    length = next((n for n in range(length, 4 * length) if claim.covers(n)), length)
    cut = count_sites(claim.head) + cell_count // 2 * count_sites(claim.cell)
    return length, compute_entanglement_spectrum(build_claim_mps(claim, length), cut)


def compute_entropy_bound(claim: Claim, state: MPS) -> float | None:
    """Return the bound, in nats, that the bond dimensions of `claim` set on its entropy, or None for a tower.

    The bound is independent of the length, and counts both cuts of a ring. For a claim with a momentum it is
    taken from the bond dimensions of `state`, the claim's state on any one chain.
    """
    if claim.tower:
        return None
    if claim.momentum is not None:
        return math.log(max(state.bond_dimensions))
    bond = min(claim.bond_dimensions)
    closing_bond = (*claim.head, *claim.cell)[0].rows if claim.boundary == "ring" else 1
    return math.log(bond * closing_bond)
