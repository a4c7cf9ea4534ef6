"""Parent Hamiltonians, compared with known results and with brute force."""

import json
from dataclasses import replace

import numpy as np
import parents_by_brute_force as brute_force
import pytest
from click.testing import CliRunner

from scarfinder import InputError, load_claim, load_model, parents, prove, save_claim
from scarfinder.cli import main
from scarfinder.inverse.parents import pipeline
from scarfinder.model.claim import parse_claim
from scarfinder.spectra import hamiltonian

VALENCE_BONDS = {"0": [[0, 0], ["-sqrt(2)", 0]], "1": [[-1, 0], [0, 1]], "2": [[0, "sqrt(2)"], [0, 0]]}


def create_ring_claim(model, **data):
    return parse_claim({"boundary": "ring", "energy": 0, **data}, load_model(model).data)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "dimension"), [(3, 1), (4, 2)])
def test_pxp_ring_has_the_known_parents(cases, width, dimension):
    parent_basis = parents(cases / "true" / "pxp-ring.toml", width)
    assert (parent_basis.dimension, parent_basis.proved, parent_basis.terms[0]) == (
        dimension,
        True,
        "Sp[j] + hc",
    )


@pytest.mark.slow
def test_aklt_parent_model_is_proved_for_all_33_coefficients(tmp_path):
    parent_basis = parents(create_ring_claim("aklt", cell=VALENCE_BONDS), 2)
    assert (parent_basis.dimension, sum(parent_basis.termwise)) == (33, 25)  # 25 act within the bond's spin 2
    claim = load_claim(parent_basis.save(tmp_path / "parents.toml")[1])
    assert len(claim.symbols) == len(claim.model.parameters) == 33
    assert prove(claim).result == "proved"
    basis, matrix = hamiltonian.build_sparse_hamiltonian(
        load_model(tmp_path / "parents.toml", {"g7": -3, "g33": 5}), 6, "ring"
    )
    (state,) = brute_force.iter_state_vectors(create_ring_claim("aklt", cell=VALENCE_BONDS), 6)
    assert np.linalg.norm(matrix @ state) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "width", "length"),
    [
        ("true/clock4-ring", 2, 6),
        ("true/cluster", 2, 8),
        ("true/pxp-gamma11", 3, 12),
        ("published/claims/dh-tower", 3, 10),
        ("published/claims/helix5-tower", 2, 10),
        ("published/claims/w-parent-w", 2, 8),
        ("published/claims/spin3half-manifold", 1, 7),
    ],
)
def test_dimension_is_that_of_brute_force(cases, name, width, length):
    claim = load_claim(cases / f"{name}.toml")
    parent_basis = parents(claim, width)
    assert parent_basis.proved
    assert parent_basis.dimension == brute_force.compute_parent_dimension(claim, width, length)


def test_fermion_ring_dimension_matches_brute_force():
    model = {"site": "fermion", "bulk": "N[j]"}
    pairs = [{"0": [[1, 0], [0, 0]], "1": [[0, 1], [1, 0]]}]
    for claim in (
        create_ring_claim(model, cell=pairs),
        create_ring_claim(model, momentum=0, head={"1": 1}, cell={"0": 1}),
    ):
        parent_basis = parents(claim, 2)
        assert parent_basis.proved
        assert parent_basis.dimension == brute_force.compute_parent_dimension(claim, 2, 8)


def test_open_chain_parents_include_the_original_hamiltonian(cases):
    parent_basis = parents(cases / "true" / "pxp-gamma11.toml", 2, edges=True)
    assert parent_basis.proved
    assert ("Sp[j] + hc", "", "") in zip(
        parent_basis.terms, parent_basis.left, parent_basis.right, strict=True
    )


def test_too_few_equations_never_give_a_false_parent(cases, monkeypatch):
    monkeypatch.setattr(pipeline, "_STALL_FACTORS", (0, 30))
    assert parents(cases / "true" / "pxp-ring.toml", 3).dimension == 1


@pytest.mark.slow
def test_command_accepts_an_id_and_writes_a_provable_claim(tmp_path):
    command = ["parents", "pxp-1619396fd902", "--range", "1", "-o", str(tmp_path / "out.toml"), "--json"]
    data = json.loads(CliRunner().invoke(main, command).stdout)
    assert (data["dimension"], data["terms"]) == (1, ["Sp[j] + hc"])
    assert "for all" in CliRunner().invoke(main, ["prove", data["claim"]]).stdout.lower()


def test_invalid_range_or_state_is_rejected(cases):
    claim = load_claim(cases / "true" / "pxp-ring.toml")
    for state, options, cause in [
        (claim, {"range": 0}, "from 1"),
        (claim, {"range": 12}, "at most 8"),
        (claim, {"range": 2, "edges": True}, "no edges"),
        (load_claim(cases / "false" / "zero-state.toml"), {"range": 1}, "zero"),
        (replace(claim, model=load_model("ppxpp")), {"range": 1}, "no Hamiltonian"),
    ]:
        with pytest.raises(InputError, match=cause):
            parents(state, **options)


def test_output_never_replaces_an_input_or_an_unnamed_file(tmp_path):
    claim_file = save_claim(
        create_ring_claim("aklt", cell=VALENCE_BONDS), tmp_path / "c.toml", tmp_path / "m.toml"
    )
    (tmp_path / "x.claim.toml").write_text("# a user's file")
    contents = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def run_parents(output):
        command = ["parents", str(claim_file), "--range", "1", "-o", str(tmp_path / output)]
        return CliRunner().invoke(main, command).exit_code

    assert [run_parents(output) for output in ("c.toml", "m.toml", "x.toml")] == [2, 2, 2]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == contents
    assert [run_parents("y.toml"), run_parents("y.toml")] == [0, 0]
