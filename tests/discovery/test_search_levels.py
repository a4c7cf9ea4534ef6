"""What a search reports, against exact diagonalisation: generic levels, any site, any zero and unit."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import example, given, settings
from hypothesis import strategies as st
from in_process import InProcess

from scarfinder import load_model, search_states
from scarfinder.cli import main
from scarfinder.discovery import dmrgs_search
from scarfinder.spectra import hamiltonian
from scarfinder.tensors import mpo

CONSTANTS = ("{c} * Id[j]", "{c} * P[j] + {c} * n[j]", "{c} * Z[j] * Z[j]", "{c} * (Id[j] + n[j] * n[j+1])")
SPINLESS = {"site": "fermion", "bulk": ["Cdag[j] * C[j+1] + hc", "0.7 * N[j] * N[j+1] + 0.3 * N[j]"]}
BOSONS = {"site": "boson 2", "bulk": ["Bdag[j] * B[j+1] + hc", "0.4 * N[j] * N[j]"]}
DISORDERED = {"spin": "1/2", "bulk": ["S[j].S[j+1]"], "disorder": ["Sz[j]"]}


@pytest.fixture(scope="module", autouse=True)
def workers_in_process():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dmrgs_search, "Workers", InProcess)
        yield


@pytest.mark.parametrize(
    ("model", "length", "boundary", "target", "chi"),
    [
        ("faults/ladder.toml", 8, "open", -4.93, 32),
        ("faults/potts.toml", 5, "open", -3, 9),
        ("ising-mixed", 8, "ring", 1, 16),
        ("pxp", 8, "open", 1.3, 10),
        (SPINLESS, 6, "ring", -2.5, 8),
        (SPINLESS, 7, "ring", 1, 8),
        ("hubbard", 4, "ring", -2, 16),
        (BOSONS, 4, "ring", 0.5, 9),
        ("pxp-ladder", 4, "ring", -1, 10),
        (DISORDERED, 6, "ring", 0.2, 8),
    ],
)
def test_the_maximal_bond_dimension_reaches_the_nearest_level(cases, model, length, boundary, target, chi):
    model = load_model(cases / model if str(model).startswith("faults/") else model)
    configurations, matrix = hamiltonian.build_sparse_hamiltonian(model, length, boundary)
    levels = np.linalg.eigvalsh(matrix.toarray())
    result = search_states(model, energy=target, length=length, boundary=boundary, chi=chi, starts=2)
    nearest = min(result.converged, key=lambda found: abs(found.energy - target))
    assert result.starts == 2
    assert nearest.energy == pytest.approx(levels[np.abs(levels - target).argmin()])
    for found in result.converged:
        vector = found.state.amplitudes(configurations)
        assert np.linalg.norm(matrix @ vector - found.energy * vector) < 1e-5 < np.linalg.norm(vector)


def test_a_level_of_smaller_bond_than_the_hilbert_space_is_reached(cases):
    model = load_model(cases / "faults/potts.toml")
    lowest = np.linalg.eigvalsh(hamiltonian.build_sparse_hamiltonian(model, 6, "open")[1].toarray())[0]
    result = search_states(model, energy=lowest - 0.01, length=6, chi=25, starts=2)
    assert result.best.converged
    assert result.best.energy == pytest.approx(lowest)


def test_a_search_that_reaches_its_target_skips_the_generic_starts(tmp_path):
    assert search_states("pxp", energy=1.4, length=14, starts=8, out=tmp_path).best.on_target
    (log,) = tmp_path.rglob("*.log")
    assert b"generic" not in log.read_bytes()


def run_search(model, energy):
    result = search_states(model, energy=energy, length=12, starts=6, chi=4)
    return result, [(found.start, found.on_target, found.mark) for found in result.converged]


@pytest.mark.slow
def test_a_search_does_not_depend_on_the_zero_of_energy_or_its_unit():
    reference, expected = run_search({"spin": "1/2", "forbid": ["11"], "bulk": ["X[j]"]}, 1.4)
    assert reference.best.on_target
    assert reference.warnings() == []

    @settings(max_examples=6)
    @given(st.integers(-(10**6), 10**6), st.integers(-6, 6), st.sampled_from(CONSTANTS))
    @example(10**6, -6, CONSTANTS[1])
    def check_shifted_model(constant, power, form):
        bulk, scale = [f"1e{power} * X[j]", form.format(c=f"({constant})")], 10.0**power
        edges = {"right": [f"({constant}) * Id[j]"]} if "j+1" in form else {}
        result, found = run_search(
            {"spin": "1/2", "forbid": ["11"], "bulk": bulk, **edges}, f"{constant} * L + 1.4e{power}"
        )
        assert found == expected
        assert result.warnings() == result.notes  # no start failed or missed the target
        assert result.best.energy == pytest.approx(
            12 * constant + scale * 2**0.5, rel=1e-15, abs=1e-9 * scale
        )
        assert result.best.variance < 1e-18 * scale**2

    check_shifted_model()


@pytest.mark.parametrize(("constant", "scale"), [(1e6, 1.0), (-1e3, 1e-3), (1e6, 1e6), (0.0, 1e-6)])
def test_the_search_of_an_mpo_does_not_depend_on_the_zero_or_unit(constant, scale):
    pxp = mpo.scale_mpo(mpo.build_hamiltonian_mpo(load_model("pxp"), 12, "open"), scale)
    shifted = mpo.add_mpos(
        pxp, mpo.scale_mpo(mpo.build_constraint_mpo(load_model("pxp"), 12, "open"), 12 * constant)
    )
    result, _ = run_search(shifted, 12 * constant + 1.4 * scale)
    assert result.best.converged
    assert (result.best.energy - 12 * constant) / scale == pytest.approx(2**0.5, abs=1e-7)


@pytest.mark.slow
def test_the_search_of_a_tenpy_model_does_not_depend_on_the_zero():
    chain = pytest.importorskip("tenpy.models.aklt").AKLTChain({"L": 8, "bc_MPS": "finite"})
    result = search_states(chain.H_MPO.plus_identity(8e6, 1.0), energy=8e6 - 14 / 3, starts=3, chi=2)
    assert result.best.converged
    assert result.best.energy - 8e6 == pytest.approx(-14 / 3, abs=1e-5)


@pytest.mark.slow
def test_the_text_keeps_its_digits_under_a_constant(cases, tmp_path):
    options = ["--set=c=1e6", "--length=16", "--energy=1e6*L+1.2", "--starts=8", f"--out={tmp_path}"]
    result = CliRunner().invoke(main, ["search", str(cases / "faults/offset.toml"), *options])
    assert "16000001.414213" in result.stdout
    assert "the target 16000001.2," in result.stderr


def test_the_initial_pattern_accepts_level_names(tmp_path):
    options = ["--length=4", "--energy=0", "--initial=up", "--json", f"--out={tmp_path}"]
    (found,) = json.loads(CliRunner().invoke(main, ["search", "hubbard", *options]).stdout)["converged"]
    assert found["energy"] == pytest.approx(0)
    assert found["bond_dimension"] == 1
