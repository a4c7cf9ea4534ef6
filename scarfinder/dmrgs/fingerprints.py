"""A gauge-invariant hash of a finite state, which identifies the same state found by different starts."""

import hashlib

import numpy as np

from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import FINGERPRINT_GRID_SPACING

_RATIO_COUNT = 3


def compute_fingerprint(state: MPS) -> str:
    """Return 12 hexadecimal digits that do not depend on the gauge, phase or norm of `state`.

    They hash the rounded logarithms of ratios between its overlaps with fixed random product states.
    """
    rng = np.random.default_rng(state.length)
    probes = 1 + rng.standard_normal((state.length, _RATIO_COUNT + 1, state.levels)) / 3
    overlaps = np.ones((_RATIO_COUNT + 1, 1))
    for probe, tensor in zip(probes, state.tensors, strict=True):
        overlaps = np.einsum("ka,ks,asb->kb", overlaps, probe, tensor)
        overlaps = overlaps / (np.abs(overlaps).max() or 1.0)
    logarithms = np.log(np.maximum(np.abs(overlaps[:, 0]), np.finfo(float).tiny))
    rounded = np.rint(np.diff(logarithms) / FINGERPRINT_GRID_SPACING).astype(np.int64)
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:12]
