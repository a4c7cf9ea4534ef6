"""Test helpers: bulks to excite, a change of basis for models, and checks by exact diagonalisation."""

from functools import cache
from itertools import cycle
from pathlib import Path

import numpy as np
import sympy as sp

from scarfinder import load_claim, load_model
from scarfinder.fit.excitations.dispatch import fit_found_excitation
from scarfinder.spectra.hamiltonian import build_sparse_hamiltonian
from scarfinder.tensors.claim_state import build_claim_mps, compute_claim_energy
from scarfinder.tensors.numeric import to_complex
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.search import run_probe

CASES = Path(__file__).parents[2] / "cases"
HUBBARD = {
    "site": {"up": "fermion", "dn": "fermion"},
    "bulk": ["-(Cdag[j,up]*C[j+1,up] + Cdag[j,dn]*C[j+1,dn]) + hc", "7/5*N[j,up]*N[j,dn] + N[j]/3"],
}
get_hamiltonian = cache(build_sparse_hamiltonian)


def load_published_claim(name):
    """Return the claim `name` from the published test cases."""
    return load_claim(CASES / "published" / "claims" / f"{name}.toml")


def create_product_bulk(model, level):
    """Return the bulk of `model` in which every site has `level`."""
    return Bulk((np.eye(model.levels)[level].reshape(1, -1, 1),) * model.period)


def extract_bulk(claim, site_count=None, choices=(0,)):
    """Return the cell of `claim` at w = 0, repeated for each of `choices` and cut to `site_count` tensors."""
    tensors, choice_indices = [], cycle(choices)
    for site in (claim.cell * len(choices))[:site_count]:
        tensor = site.options[next(choice_indices) if len(site.options) > 1 else 0].tensor
        array = np.zeros((tensor.rows, claim.model.levels, tensor.columns), dtype=complex)
        for (level,), matrix in tensor.matrices.items():
            array[:, level] = np.vectorize(to_complex)(matrix.subs("w", 0).tolist())
        tensors.append(array)
    return Bulk(tuple(tensors))


def rotate_sites(model, bulk):
    """Return `model` and `bulk` after one complex unitary with rational entries is applied to every site."""
    identity = sp.eye(model.levels)
    skew = sp.Matrix(
        model.levels, model.levels, lambda row, column: row - column + sp.I * (row * column % 3 - 1)
    )
    unitary = ((identity - skew) * (identity + skew).inv()).expand(complex=True)
    operators = dict(model.data.get("operators", {}))
    for name, matrix in (("R", unitary), ("Q", unitary.H)):
        operators[name] = np.vectorize(str)(matrix.tolist()).tolist()
    terms = []
    for term in model.bulk:
        offsets = range(term.first, term.last + 1)
        left, right = ("*".join(f"{name}[j{offset:+}]" for offset in offsets) for name in "RQ")
        terms.append(f"{left} * ({term.text}) * {right}")
    rotated_model = load_model({**model.data, "bulk": terms, "operators": operators})
    return rotated_model, Bulk(tuple(np.array(unitary.tolist(), complex) @ tensor for tensor in bulk.tensors))


def find_excitations(model, bulk, kind, width, max_period=2, other_bulk=None, **probe_options):
    """Return the excitations that one probe of `kind` and `width` finds on `bulk`."""
    return run_probe(
        model, bulk, Probe(kind, width, 0.0, max_period, **probe_options), 0, other_bulk
    ).excitations


def fit_all(model, excitations, boundaries=("ring",)):
    """Return the claims of all `excitations`, asserting that there are some and every fit is complete."""
    assert excitations
    fits = [fit_found_excitation(model, excitation, boundaries) for excitation in excitations]
    assert [fit.reason for fit in fits] == [None] * len(excitations)
    claims = [claim for fit in fits for claim in fit.claims]
    assert claims
    return claims


def compute_eigenstates(claim, length):
    """Return each nonzero state of `claim` on `length` sites, asserting that it has the claimed energy."""
    basis, matrix = get_hamiltonian(claim.model, length, claim.boundary)
    if claim.tower:
        selections = [{"rung": rung} for rung in range(length + 1)]
    elif claim.has_choices:
        selections = [{"choices": sequence} for sequence in claim.sequences(length)]
    else:
        selections = [{}]
    vectors = []
    for selection in selections:
        vector = build_claim_mps(claim, length, **selection).amplitudes(basis)
        norm = np.linalg.norm(vector)
        if norm > 1e-9:
            residual = matrix @ vector - compute_claim_energy(claim, length, **selection) * vector
            assert np.linalg.norm(residual) < 1e-8 * norm
            vectors.append(vector / norm)
    return vectors


def stack_eigenstates(claims, length, boundary=None):
    """Return, as rows, the checked states of those `claims` that cover `length` and match any `boundary`."""
    selected = [claim for claim in claims if claim.covers(length) and boundary in (None, claim.boundary)]
    rows = [vector for claim in selected for vector in compute_eigenstates(claim, length)]
    assert rows
    return np.array(rows)


def compute_rank(rows):
    """Return the numerical rank of `rows`."""
    return int(np.linalg.matrix_rank(rows, tol=1e-7))


def count_independent_states(claims, length, boundary=None):
    """Return the dimension of the span of `stack_eigenstates`."""
    return compute_rank(stack_eigenstates(claims, length, boundary))


def assert_spans(claims, expected, length):
    """Assert that on `length` sites the states of `claims` span those of the claim `expected`."""
    actual = stack_eigenstates(claims, length, expected.boundary)
    assert compute_rank(np.vstack([actual, stack_eigenstates([expected], length)])) == compute_rank(actual)
