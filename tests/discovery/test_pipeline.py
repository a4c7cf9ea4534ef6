"""The pipeline end to end. Each search has a seed and a number of starts, so each is reproducible."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from discovery_checks import check_by_diagonalisation, contains_claim_state

from scarfinder import MPS, Catalogue, InputError, discover, fit_state, load_claim, load_model, prove
from scarfinder.catalogue.store import Store
from scarfinder.catalogue.writer import EntryWriter
from scarfinder.cli import main
from scarfinder.interchange.state_files import write_state
from scarfinder.model.io import save_model
from scarfinder.tensors.claim_state import build_claim_mps

PXP = {"energy": 1.4, "method": "dmrgs", "length": 16, "starts": 16, "seed": 1}


@pytest.fixture(scope="module")
def pxp(tmp_path_factory, executor):
    return discover("pxp", **PXP, executor=executor, out=tmp_path_factory.mktemp("pxp"))


def list_ids(result):
    return [entry.id for entry in result.states]


@pytest.mark.slow
def test_one_hit_gives_all_boundary_partners_and_the_ring(pxp, cases):
    for name in ("pxp-gamma11", "pxp-gamma12", "pxp-ring"):
        assert contains_claim_state(pxp, load_claim(cases / "true" / f"{name}.toml"), 12)
    energies = sorted(entry.energy for entry in pxp.states if entry.boundary == "open")
    assert energies == ["-sqrt(2)", "0", "0", "sqrt(2)"]
    for entry in pxp.states:
        check_by_diagonalisation(entry)
        assert (entry.verdict, entry.found_by, entry.provenance["seed"]) == ("scar", "dmrgs", 1)
        assert entry.relatives
    assert pxp.starts == 16
    assert not pxp.candidates


@pytest.mark.slow
def test_the_same_call_resumes_and_stores_nothing_twice(pxp, executor):
    out = pxp.states[0].root
    extended = discover("pxp", **PXP | {"starts": 20}, executor=executor, out=out)
    assert (extended.starts, extended.searched[0]["resumed"]) == (20, 16)
    assert pxp.states
    assert list_ids(extended) == list_ids(pxp)
    assert len(Catalogue(out, shipped=False).entries()) == len(pxp.states)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_workers(pxp, tmp_path):
    other = discover("pxp", **PXP, workers=3, out=tmp_path)
    assert pxp.states
    assert [e.path.read_text() for e in other.states] == [e.path.read_text() for e in pxp.states]


@pytest.mark.slow
def test_one_state_has_the_same_tensors_from_either_method(tmp_path, executor, cases):
    options = {"energy": 0, "boundary": "ring", "executor": executor}
    finite = discover("pxp-spin1", method="dmrgs", starts=10, out=tmp_path / "dmrgs", **options)
    local = discover("pxp-spin1", method="local", starts=300, out=tmp_path / "local", **options)
    tensors = {entry.id: entry.state for entry in local.states}
    shared = [entry for entry in finite.states if entry.id in tensors]
    assert shared
    assert all(entry.state == tensors[entry.id] for entry in shared)


@pytest.mark.slow
def test_a_chaotic_chain_gives_no_state_and_reports_what_was_searched(tmp_path):
    arguments = ["discover", "ising-mixed", "--starts", "60", "--workers", "1", "--out", str(tmp_path)]
    text = CliRunner().invoke(main, arguments)
    assert text.exit_code == 0
    assert "No exact state was certified" in text.stdout
    assert "local solver" in text.stdout
    assert "DMRG-S" in text.stdout
    data = json.loads(CliRunner().invoke(main, [*arguments, "--json"]).stdout)
    assert (data["states"], data["starts"], data["searched"][0]["failures"]) == ([], 60, [])


@pytest.mark.slow
def test_a_converged_state_with_no_exact_form_becomes_a_candidate(tmp_path, executor):
    # A short chain's eigenstates all have bond dimension at most 16, and none of them is uniform.
    options = {"method": "dmrgs", "length": 8, "boundary": "open", "chi": 16, "energy": -9, "starts": 12}
    result = discover("ising-mixed", **options, executor=executor, out=tmp_path)
    assert not result.states
    assert result.candidates
    for candidate in result.candidates:
        assert "repeats" in candidate.reason
        assert candidate.tensors.is_file()


@pytest.mark.slow
def test_fit_does_not_overwrite_the_candidate_that_it_reads(tmp_path, executor):
    options = {"method": "dmrgs", "length": 8, "boundary": "open", "chi": 16, "energy": -9, "starts": 12}
    candidate = discover("ising-mixed", **options, executor=executor, out=tmp_path).candidates[0]
    original = candidate.tensors.read_bytes()
    result = fit_state("ising-mixed", candidate.tensors, workers=1, out=tmp_path)
    assert len(result.candidates) == 1
    assert result.candidates[0].tensors != candidate.tensors
    assert candidate.tensors.read_bytes() == original


@pytest.mark.slow
def test_a_campaign_searches_each_point_of_its_grid(tmp_path, executor):
    campaign = tmp_path / "scan.toml"
    campaign.write_text(
        'method = "dmrgs"\nenergy = 0\nstarts = 4\nboundary = "open"\n'
        '[[run]]\nmodel = "lesanovsky"\ngrid = { z = [2, 3] }'
    )
    result = discover(campaign, executor=executor, out=tmp_path)
    ground_states = [entry for entry in result.states if entry.energy == "0"]
    assert sorted((e.parameters["z"], e.verdict) for e in ground_states) == [
        (z, "ground state") for z in "23"
    ]
    report = json.loads((tmp_path / "catalogue" / "searches" / "scan.json").read_text())
    assert [record["methods"]["dmrgs"]["starts"] for record in report["searched"]] == [4, 4]


@pytest.mark.slow
def test_a_state_becomes_a_formula_in_a_parameter(tmp_path, executor, cases):
    options = {"method": "dmrgs", "energy": 0, "length": 12, "starts": 8, "boundary": "open"}
    result = discover("cluster", symbolic="beta", **options, executor=executor, out=tmp_path)
    assert {tuple(entry.symbols) for entry in result.states} == {(), ("beta",)}
    assert contains_claim_state(result, load_claim(cases / "true" / "cluster.toml"), 10)
    for entry in result.states:
        check_by_diagonalisation(entry)


@pytest.mark.slow
def test_an_approximate_given_state_is_certified(tmp_path, cases):
    expected, rng = load_claim(cases / "true" / "spin1.toml"), np.random.default_rng(0)
    tensors = build_claim_mps(expected, 14).compress().tensors
    approximate = MPS(tuple(tensor + 1e-3 * rng.normal(size=tensor.shape) for tensor in tensors))
    result = fit_state("pxp-spin1", approximate, workers=1, out=tmp_path)
    assert contains_claim_state(result, expected, 10)
    assert result._repr_markdown_().startswith(f"Certified: {len(result.states)}. Candidates: 0.")
    with pytest.raises(InputError, match="3 levels a site, and the model has 2"):
        fit_state("pxp", approximate, workers=1, out=tmp_path)


@pytest.mark.slow
def test_the_fit_command_certifies_a_file_of_fermions_under_disorder(tmp_path):
    """A pair on each site of a chain of electrons, with the staggered sign of η pairing."""
    hopping = "-(Cdag[j, up]*C[j+1, up] + Cdag[j, dn]*C[j+1, dn]) + hc"
    model = {"site": {"up": "fermion", "dn": "fermion"}, "bulk": [hopping]}
    save_model(load_model(model | {"disorder": ["N[j, up] - N[j, dn]"]}), tmp_path / "model.toml")
    write_state(MPS.product([2, 0, 0, (-1) ** j] for j in range(10)), tmp_path / "state.npz")
    paths = [tmp_path / "model.toml", tmp_path / "state.npz", "--out", tmp_path / "out"]
    run = CliRunner().invoke(main, ["fit", *map(str, paths), "--workers", "1", "--json"])
    entries = [Store(tmp_path / "out").get_entry(state["id"]) for state in json.loads(run.stdout)["states"]]
    assert run.exit_code == 0
    assert any(entry.symbols for entry in entries)
    for entry in entries:
        check_by_diagonalisation(entry)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pxq"], 'did you mean "pxp"'),
        (["pxp", "--starts", "0"], "starts: expected an integer"),
        (["pxp", "--time", "-1"], "time: expected a positive number"),
        (["pxp", "--energy", "low"], "energy: "),
        (["pxp", "--length", "100000"], "length: expected an integer"),
        (["cluster", "--boundary", "ring", "--length", "13"], "multiple of the coefficients' period"),
        (["cluster", "--symbolic", "bta"], 'did you mean "beta"'),
    ],
)
def test_invalid_options_are_rejected_before_anything_is_written(tmp_path, arguments, message):
    result = CliRunner().invoke(
        main, ["discover", *arguments, "--workers", "1", "--out", str(tmp_path / "out")]
    )
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_missing_evidence_is_computed_by_the_next_run(tmp_path, executor, cases):
    expected = load_claim(cases / "true" / "spin1.toml")
    missing = {"reasons": ["The evidence was not gathered: the time ran out."]}
    stored = EntryWriter(tmp_path).add_entry(
        prove(expected).certificate, found_by="dmrgs", provenance={}, evidence=missing
    )
    assert stored.verdict == "unclear"
    options = {"method": "dmrgs", "energy": 0, "starts": 6, "boundary": "open", "length": 12}
    discover("pxp-spin1", **options, executor=executor, out=tmp_path)
    assert Store(tmp_path).get_entry(stored.id).verdict == "scar"
