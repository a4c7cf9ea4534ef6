"""Readable proofs, relations, and the commands prove and verify."""

import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import sympy as sp
from click.testing import CliRunner
from required_programs import requires_pdflatex
from sample_claims import FIELD, build_claim, build_vacuum_claim

from scarfinder import Certificate, InputError, explain, family_claim, load_claim, prove, relations, to_latex
from scarfinder.certify.zero_modes import compute_spin_amplitude
from scarfinder.cli import main
from scarfinder.model.claim import parse_claim
from scarfinder.render.escaping import escape_markdown
from scarfinder.render.notation import Notation
from scarfinder.render.statement import format_statement
from scarfinder.render.symbol_table import SymbolTable
from scarfinder.render.typeset import Typesetter

CASES = Path(__file__).parents[1] / "cases"
MECHANISMS = {
    "clock3": "local zero mode",
    "spin2-ring": "local zero mode",
    "cluster": "term by term",
    "xy-tower": "term by term",
    "pxp-gamma12": "telescoping",
    "ppxpp-sqrt3": "telescoping",
}
# The spin-1 zero mode after a change of gauge and scale, and with a row and a column that do nothing.
GAUGED = {"0": [[2, 2], [0, 0]], "2": [[-4, -8], [2, 4]]}
PADDED = {"0": [[1, 0, 0], [0, 0, 0], [0, 0, 1]], "2": [[-1, -1, 0], [1, 1, 0], [0, 0, 1]]}
MARKUP_INJECTION = r"<script>\input{x}%$_^#&~ Ω"


def prove_and_explain(claim):
    return explain(prove(claim).certificate)


def build_end_to_end_pair():
    """Return a claim with a Bell pair of the two end sites, whose edge terms cancel each other."""
    model = {"levels": 3, "bulk": ["ketbra(2, 2)[j]"]}
    model |= {"left": ["(ketbra(0, 1) + ketbra(1, 0))[j]"], "right": ["-(ketbra(0, 1) + ketbra(1, 0))[j]"]}
    pair = {"head": [{"0": [[1, 0]], "1": [[0, 1]]}], "tail": [{"0": [[1], [0]], "1": [[0], [1]]}]}
    return build_claim(model, [{"0": [[1, 0], [0, 1]]}], from_length=3, **pair)


def build_claim_with_unreachable_block():
    """Return a claim whose second block violates the local identity, but no boundary vector reaches it."""
    cell = {"0": [[1, 0], [0, 1]], "1": [[0, 0], [0, 1]]}
    return build_claim(
        {**FIELD, "name": MARKUP_INJECTION, "description": MARKUP_INJECTION},
        [cell],
        left=[1, 0],
        right=[1, 0],
    )


def build_spin_one_claim(cell):
    ends = {"left": [1, 0, 0], "right": [1, 0, 0]} if cell is PADDED else {"left": [1, 1], "right": [1, 0]}
    return build_claim("pxp-spin1", [cell], **ends)


def build_eta_tower():
    model = {"site": {"up": "fermion", "dn": "fermion"}, "parameters": {"t": 1}}
    hop = "-t * (Cdag[j, up] * C[j+1, up] + Cdag[j, dn] * C[j+1, dn]) + hc"
    cell, tower = [{"0": 1, "3": "w"}, {"0": 1, "3": "-w"}], {"symbol": "w", "spacing": 4}
    model["bulk"] = [hop, "4 * N[j, up] * N[j, dn]"]
    return build_claim(model, cell, boundary="ring", tower=tower, symbols=["t"])


def build_single_fermion_claim():
    model = {"site": "fermion", "bulk": "Cdag[j] * C[j+1] + hc"}
    return build_claim(model, [{"0": 1}], boundary="ring", head=[{"1": 1}], momentum="2*pi/3", energy=-1)


def build_disordered_claim():
    return build_claim({**FIELD, "disorder": "n[j] * X[j+1]"}, [{"0": 1}])


def build_ladder_claim():
    bulk = ["S[j, a].S[j+1, a]", "sum(V / r**6 * n[j, a] * n[j+r, b], r, 1, 3)", "Sm[j, b] + dag(Sm[j, b])"]
    model = {"site": {"a": "spin 1/2", "b": "spin 1"}, "parameters": {"V": 2}, "forbid": "n[j, a] * n[j, b]"}
    return build_claim({**model, "bulk": [*bulk, 'ketbra("01", "10")[j, b] + h.c.']}, [{"0": 1}])


@pytest.mark.parametrize(("name", "mechanism"), MECHANISMS.items())
def test_the_simplest_argument_is_chosen(name, mechanism):
    assert prove_and_explain(CASES / "true" / f"{name}.toml").mechanism == mechanism


def test_the_closed_span_is_chosen_if_no_local_argument_holds():
    assert prove_and_explain(build_claim_with_unreachable_block()).mechanism == "closed span"


def test_the_zero_mode_families_reproduce_the_results_of_the_paper():
    clock = prove_and_explain(family_claim("clock5")).markdown()
    spin = prove_and_explain(family_claim("pxp-spin3")).markdown()
    for text in ("D^2 = 0", "B D B = B B B", "Inversion", "The gauge matrix is the identity"):
        assert text in clock
        assert text in spin
    assert "equal-weight sum" in clock
    assert "closed form" in spin
    assert "none is claimed" in prove_and_explain(family_claim("clock4")).markdown()
    assert [compute_spin_amplitude(2, k) for k in range(3)] == [1, -sp.sqrt(sp.Rational(2, 3)), 1]


def test_the_relations_of_the_paper_are_found_in_any_gauge():
    proof, _, _ = prove_and_explain(build_spin_one_claim(GAUGED)).markdown().partition("## Appendix")
    assert "$$D^2 = 0, \\qquad B D B = B B B$$" in proof


def test_a_padded_claim_has_the_relations_of_the_paper_in_the_appendix():
    _, _, appendix = prove_and_explain(build_spin_one_claim(PADDED)).markdown().partition("## Appendix")
    assert "Two relations" in appendix


def test_fermions_have_their_convention_their_seam_and_named_levels():
    text = prove_and_explain(build_eta_tower()).markdown()
    for part in ("product of its creation operators", "all real values of $t$", r"(D \mid B) = 0"):
        assert part in text
    assert r"C^{\dagger}_{j, \uparrow} \, C_{j + 1, \uparrow}" in text
    assert r"\text{h.c.}" in text
    assert r"B^{[{\uparrow}{\downarrow}]} = w" in text
    assert "^{[3]}" not in text


def test_a_fermion_at_a_momentum_carries_its_sign():
    text = prove_and_explain(build_single_fermion_claim()).markdown()
    assert text.startswith("# An exact quasi-particle")
    assert r"(-1)^{\nu_{1}}" in text


def test_a_ring_shorter_than_a_term_is_not_claimed():
    claim = build_claim({"levels": 2, "bulk": "n[j] * n[j+2]"}, [{"0": 1}], boundary="ring", from_length=1)
    assert "ring of $L = 3, 4, 5" in prove_and_explain(claim).markdown()


def test_a_cell_that_is_a_power_is_shortened():
    claim = load_claim(CASES / "published" / "claims" / "aklt-arovas-a.toml")
    text = prove_and_explain(replace(claim, cell=claim.cell * 2)).markdown()
    assert re.search(r"power of one tensor, \$B C = .*W W\$", text)
    assert r"\cdot (F W)" in text


def test_disorder_is_stated_and_proved():
    text = prove_and_explain(build_disordered_claim()).markdown()
    assert r"\xi_{j} g_{j}" in text
    assert r"g_{0} \cdot (A A) = 0" in text
    assert "any real coefficients" in text


def test_a_proof_and_a_terminal_statement_define_n_on_a_boson():
    data = {"boundary": "ring", "energy": "L", "cell": [{"2": 1}]}
    claim = parse_claim(data, {"site": "boson 2", "bulk": "n[j]"})
    (note,) = claim.model.legacy_form_notes
    assert escape_markdown(note) in prove_and_explain(claim).markdown()
    assert note in format_statement(claim, [], Notation(claim, "unicode").typesetter)


def test_the_theorem_of_a_tower_claims_no_particular_member():
    assert "does not say which powers of $w$ occur" in prove_and_explain(build_eta_tower()).markdown()


def test_a_model_is_typeset_in_the_notation_of_its_file():
    text = to_latex(build_ladder_claim())
    for part in (
        r"\mathbf{S}_{j, \mathsf{a}} \cdot \mathbf{S}_{j + 1, \mathsf{a}}",
        r"\sum_{r = 1}^{3} \frac{V}{r^{6}} \, n_{j, \mathsf{a}} \, n_{j + r, \mathsf{b}}",
        r"(S^{-}_{j, \mathsf{b}})^{\dagger}",
        r"|{-}1,\,0\rangle\langle 0,\,{-}1|_{j, \mathsf{b}} + \text{h.c.}",
        r"some $n_{j, \mathsf{a}} \, n_{j, \mathsf{b}}$ is not zero",
    ):
        assert part in text


def test_a_number_over_the_length_limit_is_replaced_by_a_notice():
    huge = sp.Add(*(sp.Symbol("a") ** k * 10**300 for k in range(200)))
    assert "too long to print" in Typesetter(SymbolTable({}, ["a"])).format_number(huge)


def test_relations_are_computed():
    texts = [relation.text for relation in relations(load_claim(CASES / "true" / "spin1.toml"))]
    assert "A[2] A[2] = 0" in texts
    assert "A[0] A[2] A[0] = -A[0] A[0] A[0]" in texts


def test_relations_of_a_family_divide_by_no_symbol():
    family_relations = relations(build_claim(FIELD, [{"0": [["a"]], "1": [["a + 1"]]}], symbols=["a"]))
    assert family_relations[0].text == "a A[1] = (a + 1) A[0]"


def test_explain_rejects_an_invalid_certificate():
    data = prove(CASES / "true" / "spin1.toml").certificate.data
    with pytest.raises(InputError, match="does not verify"):
        explain(Certificate({**data, "claim": {**data["claim"], "energy": "1"}}))


@pytest.mark.slow
@requires_pdflatex
def test_the_latex_compiles(tmp_path):
    names = ("true/pxp-gamma12", "true/aklt-tower", "true/cluster", "true/ppxpp-sqrt3", "true/clock4-ring")
    names += ("published/claims/aklt-arovas-b", "published/claims/spin3half-manifold")
    claims = [
        *(CASES / f"{name}.toml" for name in names),
        family_claim("pxp-spin5"),
        build_spin_one_claim(PADDED),
    ]
    claims += [
        build_end_to_end_pair(),
        build_claim_with_unreachable_block(),
        build_eta_tower(),
        build_single_fermion_claim(),
        build_disordered_claim(),
    ]
    claims.append(build_vacuum_claim([["1/(Ω - lambda_1) + é"]], symbols=["Ω", "lambda_1", "é"]))
    claims.append(build_vacuum_claim([["root(x**3 - x - 1, 1.32)", 1], [1, 0]], left=[1, 0], right=[1, 0]))
    texts = [prove_and_explain(claim).latex() for claim in claims] + [to_latex(build_ladder_claim())]
    for text in texts:
        assert text.isascii()
        assert r"\input{x}" not in text
        assert "@" not in text
    bodies = [text.partition(r"\begin{document}")[2].replace(r"\end{document}", "") for text in texts[1:]]
    (tmp_path / "proofs.tex").write_text(
        texts[0].replace(r"\end{document}", "".join(bodies) + r"\end{document}")
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "proofs.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert process.returncode == 0, process.stdout[-1500:]
    assert "Overfull" not in process.stdout


def run_command(*arguments):
    """Run the command line with `arguments` and --json. Returns the exit status and the parsed output."""
    result = CliRunner().invoke(main, [*map(str, arguments), "--json"])
    return result.exit_code, json.loads(result.stdout) if result.stdout else None


@pytest.mark.slow
def test_prove_and_verify_return_the_documented_exit_statuses(tmp_path):
    valid_path, invalid_path = tmp_path / "good.json", tmp_path / "bad.json"
    status, output = run_command(
        "prove", CASES / "true" / "pxp-gamma12.toml", "-o", valid_path, "--markdown", tmp_path / "p.md"
    )
    assert (status, output["result"]) == (0, "proved")
    assert "## Theorem" in (tmp_path / "p.md").read_text("utf-8")
    status, output = run_command("prove", CASES / "false" / "fails-at-23.toml", "-o", invalid_path)
    assert (status, output["result"], output["counterexample"]["length"]) == (1, "refuted", 23)
    assert len(output["counterexample"]["configuration"]) == 23
    assert not invalid_path.exists()
    assert run_command("prove", CASES / "true" / "spin1.toml", "--time", "1e-9")[0] == 3
    assert run_command("prove", tmp_path / "missing.toml")[0] == 2
    invalid_path.write_text(valid_path.read_text().replace('"energy": "sqrt(2)"', '"energy": "0"'))
    assert run_command("verify", valid_path)[0] == 0
    status, output = run_command("verify", valid_path, invalid_path)
    assert (status, output["valid"], output["certificates"][1]["step"]) == (1, False, "eigenstate")


def test_verify_writes_the_proof_and_script_of_a_valid_certificate(tmp_path):
    path = prove(CASES / "true" / "spin1.toml").certificate.save(tmp_path / "c.json")
    assert (
        run_command("verify", path, "--latex", tmp_path / "p.tex", "--script", tmp_path / "check.py")[0] == 0
    )
    assert r"\documentclass" in (tmp_path / "p.tex").read_text()
    assert (tmp_path / "check.py").exists()
    assert run_command("verify", path, "--latex", path)[0] == 2
    assert run_command("verify", path, path, "--latex", tmp_path / "x.tex")[0] == 2
