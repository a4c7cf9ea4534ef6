"""Hamiltonians by Kronecker products, written from the format's definition and without the parser."""

import itertools
import re
from fractions import Fraction
from functools import reduce

import numpy as np
import scipy.sparse

from scarfinder.spectra import hamiltonian


def build_site_matrices(level_count):
    """Return the dense operators of one site with `level_count` levels, by their names in model files."""
    spin = (level_count - 1) / 2
    m = np.arange(level_count) - spin
    raising = np.diag(np.sqrt(spin * (spin + 1) - m[:-1] * (m[:-1] + 1)), -1)
    projector = np.diag(m == -spin).astype(float)
    table = {
        "Id": np.eye(level_count),
        "P": projector,
        "n": np.eye(level_count) - projector,
        "Sz": np.diag(m),
    }
    table |= {
        "Sp": raising,
        "Sm": raising.T,
        "Sx": (raising + raising.T) / 2,
        "Sy": (raising - raising.T) / 2j,
    }
    return table | ({axis: 2 * table["S" + axis.lower()] for axis in "XYZ"} if level_count == 2 else {})


class Chain:
    """Dense operators on `length` sites: chain(operator, site) embeds a matrix or a named operator."""

    def __init__(self, levels, length, boundary):
        self.levels, self.length, self.ring = levels, length, boundary == "ring"
        self.one = np.eye(levels**length)

    def __call__(self, operator, site):
        matrix = build_site_matrices(self.levels)[operator] if isinstance(operator, str) else operator
        factors = [matrix if k == site % self.length else np.eye(self.levels) for k in range(self.length)]
        return reduce(np.kron, factors)

    def list_positions(self, first, last):
        """Return each j at which the chain has a bulk term on the sites from j + `first` to j + `last`."""
        if self.ring:
            return range(self.length)
        return [j for j in range(-20, self.length + 20) if j + first >= 0 and j + last < self.length]

    def project(self, matrix, forbid=()):
        """Return the rows and columns of `matrix` whose configurations contain no pattern of `forbid`."""
        patterns = [pattern.replace("x", "[^0]").replace("*", ".") for pattern in forbid]
        words = ["".join(map(str, w)) for w in itertools.product(range(self.levels), repeat=self.length)]
        allowed = [not any(re.search(p, word * (1 + self.ring)) for p in patterns) for word in words]
        return matrix[np.ix_(allowed, allowed)]

    def build_model_matrix(self, model):
        """Return the dense Hamiltonian that scarfinder builds for `model` on this chain."""
        boundary = "ring" if self.ring else "open"
        _, matrix = hamiltonian.build_sparse_hamiltonian(model, self.length, boundary)
        return matrix.toarray()


class Modes:
    """Sparse operators on a chain of sites with parts: modes(name, j, part), with Jordan-Wigner strings."""

    def __init__(self, site, length):
        self.site, self.length = site, length
        self.modes = [(j, part) for j in range(length) for part in site]

    def _build_part_matrices(self, part):
        kind, _, size = self.site[part].partition(" ")
        if kind == "spin":
            return build_site_matrices(int(2 * Fraction(size)) + 1)
        lowering, name = np.diag(np.sqrt(np.arange(1, int(size or 1) + 1)), 1), "B" if size else "C"
        return {
            name: lowering,
            f"{name}dag": lowering.T,
            "N": lowering.T @ lowering,
            "Id": np.eye(len(lowering)),
        }

    def __call__(self, name, j, part):
        mode_index = self.modes.index((j % self.length, part))
        factors = [self._build_part_matrices(other)["Id"] for _, other in self.modes]
        for k, (_, other) in enumerate(self.modes[:mode_index]):
            if name in ("C", "Cdag") and self.site[other] == "fermion":
                factors[k] = np.diag([1, -1])
        factors[mode_index] = self._build_part_matrices(part)[name]
        return reduce(
            lambda a, b: scipy.sparse.kron(a, b, format="csr"), map(scipy.sparse.csr_array, factors)
        )
