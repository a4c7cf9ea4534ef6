"""Towers and quasi-particles from their probes to certificates, in numerically difficult cases."""

import msgspec
import numpy as np
import pytest
from uniform_checks import assert_eigenstate

from scarfinder import load_model, narrow
from scarfinder.fit.excitations.dispatch import fit_found_excitation
from scarfinder.fit.outcome import EncodedFit, Fit, FitStatus
from scarfinder.model.basis import enumerate_basis
from scarfinder.tensors.claim_state import build_claim_mps
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.probes import Probe
from scarfinder.uniform.excitations.results import ExcitationKind, ProbeKind
from scarfinder.uniform.excitations.search import run_probe

CHIRALITY = " + ".join(
    f"{a}[j]*{b}[j+1]*{c}[j+2] - {a}[j]*{c}[j+1]*{b}[j+2]" for a, b, c in ("XYZ", "YZX", "ZXY")
)
# Its magnon bands touch at momentum 0, so the Dicke tower is a double root of its equation.
STAGGERED = load_model({"spin": "1/2", "bulk": [CHIRALITY, "(-1)**j * S[j].S[j+1]", "Z[j]/5"]})
VACUUM = Bulk([np.eye(2)[None, 0, :, None]] * 2)
DIMERISED_ELECTRONS = {
    "site": {"up": "fermion", "dn": "fermion"},
    "bulk": [
        "(1 + (-1)**j/3) * (Cdag[j, up]*C[j+1, up] + Cdag[j, dn]*C[j+1, dn]) + hc",
        "2*N[j, up]*N[j, dn]",
    ],
}
DIMERISED_SPINLESS = {"site": "fermion", "bulk": ["(1 + (-1)**j/2) * Cdag[j]*C[j+1] + hc", "N[j]*N[j+1]"]}


def fit_and_prove(excitation):
    """Return the certified claims of `excitation` of the staggered model, asserting that there are some."""
    fit = fit_found_excitation(STAGGERED, excitation, ("open", "ring"))
    assert fit.status is FitStatus.COMPLETE
    return [narrow(claim).certificate.claim for claim in fit.claims]


@pytest.mark.slow
def test_tower_at_a_double_root_is_the_dicke_tower_on_both_boundaries():
    [tower] = run_probe(STAGGERED, VACUUM, Probe(ProbeKind.TOWERS, 1, 0, 2)).excitations
    claims = [claim for claim in fit_and_prove(tower) if not claim.head and not claim.tail]
    assert {claim.boundary for claim in claims} == {"open", "ring"}
    for claim in claims:
        length = claim.lengths(12)[0]
        basis = enumerate_basis(STAGGERED, length, claim.boundary)
        dicke = 1.0 * (basis.sum(axis=1) == 2)
        actual = build_claim_mps(claim, length, rung=2).normalised().amplitudes(basis)
        assert abs(actual @ dicke) == pytest.approx(np.linalg.norm(dicke))


@pytest.mark.slow
def test_rounding_error_in_a_complex_quasi_particle_is_not_recognised_as_a_fraction():
    [excitation] = run_probe(STAGGERED, VACUUM, Probe(ProbeKind.QUASI_PARTICLES, 3, 0, 2)).excitations
    for claim in fit_and_prove(excitation):
        assert_eigenstate(claim, claim.lengths(12)[0])


@pytest.mark.parametrize(
    ("data", "level", "width"),
    [
        (DIMERISED_ELECTRONS, 0, 1),
        (DIMERISED_ELECTRONS, 0, 2),
        (DIMERISED_ELECTRONS, 1, 1),
        (DIMERISED_SPINLESS, 0, 3),
    ],
)
def test_even_quasi_particle_crosses_the_boundary_bond_of_a_dimerised_fermion_ring(data, level, width):
    model = load_model(data)
    vacuum = Bulk([np.eye(model.levels)[None, level, :, None]] * 2)
    excitations = run_probe(model, vacuum, Probe(ProbeKind.QUASI_PARTICLES, width, 0, 2)).excitations
    isolated = [excitation for excitation in excitations if excitation.kind is ExcitationKind.QUASI_PARTICLE]
    fits = [fit_found_excitation(model, excitation, ("ring",)) for excitation in isolated]
    assert {fit.status for fit in fits} == {FitStatus.COMPLETE}
    for fit in fits:
        for claim in fit.claims:
            assert_eigenstate(claim, claim.lengths(16)[0])


def test_band_on_an_open_chain_is_a_boundary_mismatch():
    model = load_model({"spin": "1/2", "bulk": "S[j].S[j+1]"})
    result = run_probe(model, Bulk(VACUUM.tensors[:1]), Probe(ProbeKind.QUASI_PARTICLES, 1, 0, 1))
    band = result.excitations[-1]
    assert band.kind is ExcitationKind.BAND
    fit = fit_found_excitation(model, band, ("open",))
    assert fit.status is FitStatus.BOUNDARY_MISMATCH
    assert fit.claims == []


def test_fit_status_does_not_depend_on_the_wording_of_the_reason():
    assert Fit([], Fit.from_boundary_mismatch("band").reason).status is FitStatus.FAILED


@pytest.mark.parametrize("status", FitStatus)
def test_encoded_fit_keeps_its_status_in_json(status):
    encoded = msgspec.json.encode(EncodedFit([], "a reason", status))
    assert msgspec.json.decode(encoded, type=EncodedFit).status is status


def test_encoded_fit_without_a_stored_status_decodes():
    assert msgspec.convert({"claims": [], "reason": "a reason"}, EncodedFit).status is None
