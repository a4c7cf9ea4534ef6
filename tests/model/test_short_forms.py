"""Property test: each short form, in each position, is read as its written-out form or is refused."""

import random
from dataclasses import dataclass

import numpy as np
import pytest

from scarfinder.errors import InputError
from scarfinder.model.io import load_model
from scarfinder.spectra import hamiltonian

SPINS = {"a": "spin 1/2", "b": "spin 1/2"}
BOSONS = {"a": "boson 2", "b": "boson 1"}
FERMIONS = {"a": "fermion", "b": "fermion"}
CLASHING_NAMES = [
    "N",
    "n",
    "P",
    "S",
    "X",
    "Z",
    "Sz",
    "Sp",
    "B",
    "Bdag",
    "C",
    "Id",
    "hc",
    "dag",
    "sum",
    "a",
    "x",
]
POSITIONS = ["bulk", "left", "right", "forbid", "disorder", "operators"]
SITE_INDICES = {"right": ("[j-1, a]", "[j, b]"), "operators": ("[a]", "[b]")}
DOT = "(Sx@0*Sx@1 + Sy@0*Sy@1 + Sz@0*Sz@1)"


@dataclass(frozen=True)
class Form:
    """In the texts, @0 and @1 are two site indices, $c is a parameter of value 2, and $k a sum index."""

    site: dict[str, str]
    short: str
    written_out: str
    is_diagonal: bool = False


FORMS = {
    "sum": Form(SPINS, "sum($k * Z@0**$k * n@1, $k, 1, 2)", "Z@0*n@1 + 2*Id@0*n@1", True),
    "sum-cancels": Form(SPINS, "$c * sum((-1)**$k * (Z**$k)@0 * n@1, $k, 1, 2)", "4*P@0*n@1", True),
    "sum-inside": Form(BOSONS, "N@1 * (sum(N**$k, $k, 1, 2))@0", "N@1 * (N@0 + N@0*N@0)", True),
    "sum-hc": Form(SPINS, "sum($k * Sp@0 * Sm@1, $k, 1, 2) + hc", "3*Sp@0*Sm@1 + 3*Sm@0*Sp@1"),
    "hc": Form(FERMIONS, "$c * I * Cdag@0 * C@1 + hc", "2*I*Cdag@0*C@1 - 2*I*Cdag@1*C@0"),
    "hc-diagonal": Form(BOSONS, "($c + I) * N@0 * P@1 + hc", "4*N@0*P@1", True),
    "minus-hc": Form(SPINS, "I * ($c * Sp@0 * Z@1 - hc)", "2*I*Sp@0*Z@1 - 2*I*Sm@0*Z@1"),
    "hc-on-site": Form(BOSONS, "($c * B + hc)@0 * N@1", "2*B@0*N@1 + 2*Bdag@0*N@1"),
    "dag": Form(BOSONS, "dag($c * I * B@0 * B@1) * I * B@0 * B@1", "2*N@0*N@1", True),
    "dag-fermions": Form(FERMIONS, "dag($c * C@0 * C@1) * C@0 * C@1", "2*N@0*N@1", True),
    "ketbra": Form(SPINS, "$c * ketbra(1, 0)@0 * ketbra(0, 1)@1 + h.c.", "2*Sp@0*Sm@1 + 2*Sm@0*Sp@1"),
    "ketbra-level": Form(BOSONS, "ketbra($c, $c)@0 * ketbra('x', 'x')@1", "N@0*(N@0 - 1)/2*N@1", True),
    "dot": Form(SPINS, "$c * S@0.S@1", f"2*{DOT}"),
    "dot-diagonal": Form(SPINS, "$c * S@0.S@0 * n@1", "3/2*Id@0*n@1", True),
    "square": Form(SPINS, "(S@0 + S@1)**$c", f"3/2 + 2*{DOT}"),
    "on-site": Form(BOSONS, "($c * N * (N - 1))@0 * N@1", "2*N@0*(N@0 - 1)*N@1", True),
    "on-site-spin": Form(SPINS, "($c * Sz + Z*P + S.S)@0 * n@1", "(2*Sz@0 + Z@0*P@0 + 3/4)*n@1", True),
    "on-site-fermion": Form(FERMIONS, "(Cdag * C / $c)@0 * P@1", "N@0*P@1/2", True),
    "pasted": Form(SPINS, "−$c² × (1⁄2 · Z@0 – √4 ÷ 4) ∗ n@1", "-4*(Z@0/2 - 1/2)*n@1", True),
    "pasted-dot": Form(SPINS, "$c × S@0 · S@1", f"2*{DOT}"),
    "cross": Form(SPINS, "$c * I * S@0 · S@1 × S@1", f"-2*{DOT}"),
    "cross-diagonal": Form(SPINS, "I * (S@0 × S@0) · S@0 * n@1 / $c", "-3/8*Id@0*n@1", True),
}


def load_form(site, text, position, parameter="g", index="r"):
    first, second = SITE_INDICES.get(position, ("[j, a]", "[j+1, b]"))
    text = text.replace("@0", first).replace("@1", second).replace("$c", parameter).replace("$k", index)
    data = {"site": site, "bulk": "P[j]", "parameters": {parameter: 2}}
    if position == "operators":
        return load_model(data | {"bulk": "h[j]", "operators": {"h": text}})
    return load_model(data | {position: text})


def assert_same_hamiltonian(model, expected):
    expected_basis, expected_matrix = expected
    basis, matrix = hamiltonian.build_sparse_hamiltonian(model, 3, "open")
    assert np.array_equal(basis, expected_basis)
    assert np.allclose(matrix.toarray(), expected_matrix.toarray())


@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("form_name", FORMS)
def test_short_form_equals_written_out_form_or_is_refused(form_name, position):
    form = FORMS[form_name]
    is_sum_entry = form_name in ("sum", "sum-cancels", "sum-hc")
    if (position == "forbid" and not form.is_diagonal) or (position == "disorder" and is_sum_entry):
        with pytest.raises(InputError, match="must be diagonal|whole entry of disorder"):
            load_form(form.site, form.short, position)
        return
    expected = hamiltonian.build_sparse_hamiltonian(
        load_form(form.site, form.written_out, position), 3, "open"
    )
    assert_same_hamiltonian(load_form(form.site, form.short, position), expected)

    # The names that the form itself uses are those most likely to be misread.
    generator = random.Random(f"{form_name} {position}")
    names = [name for name in CLASHING_NAMES if name in form.short] + generator.sample(CLASHING_NAMES, 1)
    choices = [(name, "r") for name in names]
    choices += [("g", name) for name in [*names, "a", "g"] if "$k" in form.short]
    for parameter, index in choices:
        try:
            model = load_form(form.site, form.short, position, parameter, index)
        except InputError as error:
            assert "rename" in error.cause
        else:
            assert_same_hamiltonian(model, expected)


@pytest.mark.parametrize("position", ["bulk", "left", "right"])
def test_sum_over_sites_gives_one_term_for_each_value(position):
    sign = "-" if position == "right" else "+"
    data = {"spin": "1/2", "bulk": "X[j]"}
    written_out = [f"Z[j] * Z[j{sign}{distance}] / {distance}" for distance in (1, 2)]
    expected = hamiltonian.build_sparse_hamiltonian(load_model(data | {position: written_out}), 3, "open")
    assert_same_hamiltonian(load_model(data | {position: f"sum(Z[j] * Z[j{sign}r] / r, r, 1, 2)"}), expected)
