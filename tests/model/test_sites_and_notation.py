"""Parts, fermions, bosons and the short notations, against operators built from Kronecker products."""

from functools import reduce

import numpy as np
import pytest
import sympy as sp
from dense_reference import Modes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from scarfinder.errors import InputError
from scarfinder.model import basis
from scarfinder.model.connections import IndexedBasis
from scarfinder.model.diagnostics import list_model_warnings
from scarfinder.model.io import load_model
from scarfinder.model.report import describe_model
from scarfinder.model.syntax import format_expression, parse_value
from scarfinder.spectra import hamiltonian
from scarfinder.tensors import mpo
from scarfinder.tensors.numeric import iter_chain_blocks

HUBBARD = {"up": "fermion", "dn": "fermion"}
SITES = [
    ({"f": "fermion"}, (4, 5, 6)),
    (HUBBARD, (3, 4)),
    ({"b": "boson 2"}, (4, 5)),
    ({"a": "spin 1/2", "b": "spin 1"}, (3,)),
    ({"link": "spin 1/2", "f": "fermion"}, (3, 4)),
    ({"f": "fermion", "b": "boson 1", "g": "fermion"}, (2, 3)),
]
NAMES = {"fermion": ["C", "Cdag", "C", "Cdag", "N"], "boson": ["B", "Bdag", "N"], "spin": ["Sp", "Sy", "Sz"]}


def build_matrix(model, length, boundary="open"):
    return hamiltonian.build_sparse_hamiltonian(load_model(model), length, boundary)[1].toarray()


def draw_operator_product(generator, site, width):
    """Return random factors (operator, offset, part) of even fermion parity within `width` sites."""
    while True:
        parts = generator.choice(list(site), generator.integers(1, 5))
        factors = [
            (generator.choice(NAMES[site[p].split()[0]]), generator.integers(width) - 1, p) for p in parts
        ]
        if sum(name.startswith("C") for name, _, _ in factors) % 2 == 0:
            return factors


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["open", "ring"])
@pytest.mark.parametrize(
    ("site", "length"), [(site, length) for site, lengths in SITES for length in lengths]
)
def test_random_models_are_their_kronecker_products(site, length, boundary):
    generator, modes = np.random.default_rng([length, len(site), len(boundary)]), Modes(site, length)
    entries, expected = [], 0
    for _ in range(10):
        factors, (a, b) = draw_operator_product(generator, site, min(length, 4)), generator.integers(1, 9, 2)
        entries.append(f"({a} + {b}*I) * " + " * ".join(f"{n}[j+{k}, {p}]" for n, k, p in factors) + " + hc")
        offsets = [k for _, k, _ in factors]
        for j in range(length) if boundary == "ring" else range(-min(offsets), length - max(offsets)):
            term = (a + 1j * b) * reduce(lambda x, y: x @ y, [modes(n, j + k, p) for n, k, p in factors])
            expected = expected + (term + term.conj().T).toarray()
    model = load_model({"site": site, "bulk": entries})
    assert np.allclose(build_matrix(model, length, boundary), expected, atol=1e-10)
    assert np.allclose(mpo.build_hamiltonian_mpo(model, length, boundary).to_matrix(), expected, atol=1e-10)
    if boundary == "ring":
        configurations = basis.enumerate_basis(model, length, boundary)
        moved, signs = basis.permute_configurations(model, configurations, np.roll(np.arange(length), 1))
        order = IndexedBasis(configurations, model.levels).find_indices(moved)
        assert np.allclose(expected[np.ix_(order, order)], expected * np.outer(signs, signs))


@pytest.mark.parametrize("parity", [0, 1])
def test_the_exact_terms_of_a_ring_are_valid_in_their_parity_sector(parity):
    model = load_model({"site": "fermion", "bulk": ["Cdag[j-1]*C[j+1] + hc", "I*C[j]*N[j+1]*C[j+2] + hc"]})
    configurations, expected = hamiltonian.build_sparse_hamiltonian(model, 5, "ring")
    actual = np.zeros(expected.shape, complex)
    for sites, block in iter_chain_blocks(model, 5, "ring", parity):
        for bra, ket, value in zip(block.bras, block.kets, block.values, strict=True):
            sources = np.flatnonzero((configurations[:, sites] == ket).all(axis=1))
            targets = configurations[sources]
            targets[:, sites] = bra
            actual[IndexedBasis(configurations, 2).find_indices(targets), sources] += value
    sector = configurations.sum(axis=1) % 2 == parity
    assert np.allclose(actual[:, sector], expected.toarray()[:, sector])
    assert not np.allclose(actual, expected.toarray())
    with pytest.raises(ValueError, match="parity"):
        next(model.iter_placements(5, "ring"))


def test_the_ring_of_four_fermions_is_not_that_of_bosons():
    fermions = build_matrix({"site": "fermion", "bulk": "Cdag[j]*C[j+1] + hc"}, 4, "ring")
    bosons = build_matrix({"site": "boson 1", "bulk": "Bdag[j]*B[j+1] + hc"}, 4, "ring")
    assert np.linalg.eigvalsh(fermions)[0] == pytest.approx(-2)
    assert np.linalg.eigvalsh(bosons)[0] == pytest.approx(-(8**0.5))


def test_the_exponential_of_a_hop_keeps_its_signs():
    hop = "(Cdag[j]*C[j+2] + hc)"
    modes = Modes({"f": "fermion"}, 3)
    generator = (modes("Cdag", 0, "f") @ modes("C", 2, "f")).toarray()
    assert np.allclose(
        build_matrix({"site": "fermion", "bulk": f"exp({hop})"}, 3), expm(generator + generator.T)
    )


DOT = "(Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1] + Sz[j]*Sz[j+1])"
LADDER = {"a": "spin 1/2", "b": "spin 1/2"}


@pytest.mark.parametrize(
    ("site", "short", "long"),
    [
        ("spin 1", "S[j].S[j+1] + (S[j] * S[j+1])**2 / 3", f"{DOT} + {DOT}**2 / 3"),
        ("spin 1", "S[j] · S[j+1] - S[j].S[j+1]**2", f"{DOT} - {DOT}**2"),
        ("spin 1", "(S[j] + S[j+1])**2 / 2", f"{DOT} + 2"),
        ("spin 1", "I * Sp[j] + H.c.", "-2 * Sy[j]"),
        ("spin 1", "I * (Sp[j] - h.c.)", "-2 * Sy[j]"),
        ("spin 1", "I**j * Sp[j] + dag(I**j * Sp[j])", "I**j * Sp[j] + (-I)**j * Sm[j]"),
        ("spin 1", "(ketbra('0*x', '2*x') + hc)[j]", "(ketbra(0, 2) + ketbra(2, 0))[j] * n[j+2]"),
        ("spin 1/2", 'ketbra("01", "10")[j-1] + hc', "Sm[j]*Sp[j+1] + Sp[j]*Sm[j+1]"),
        ("spin 1/2", "sum(n[j] * n[j+r] / r**6, r, 1, 2)", ["n[j]*n[j+1]", "n[j]*n[j+2]/64"]),
        (
            "spin 1/2",
            "-2 * sum(Sp[j] * Sm[j-r], r, -2, -1) + hc",
            ["-2*Sp[j]*Sm[j+1] + hc", "-2*Sp[j]*Sm[j+2] + hc"],
        ),
        ("spin 1/2", "sum(sum(Z[j+a]*Z[j+2*b], a, b, 1), b, 1, 1)", "Z[j]*Z[j+1]"),
        ("spin 1/2", "sum(n * n[j+n] * Z[j], n, 2, 2)", "2 * Z[j] * n[j+2]"),
        ("spin 1/2", "sum(Z[j+r], r, 0, 2)**2", "(Z[j] + Z[j+1] + Z[j+2])**2"),
        ("fermion", 'ketbra("110", "011")[j] + hc', "-Cdag[j]*N[j+1]*C[j+2] + hc"),
        ("fermion", 'ketbra("1*1", "0*0")[j] + hc', "Cdag[j]*(1 - 2*N[j+1])*Cdag[j+2] + hc"),
        ("fermion", "ketbra(1, 0)[j] * ketbra(0, 1)[j+2] + hc", "Cdag[j]*C[j+2] + hc"),
        (HUBBARD, 'ketbra("10", "01")[j, dn] + hc', "Cdag[j, dn]*C[j+1, dn] + hc"),
        (HUBBARD, "ketbra(3, 0)[j] + hc", "Cdag[j, up]*Cdag[j, dn] + hc"),
        (HUBBARD, "N[j] * Sz[j+1]", "(N[j, up] + N[j, dn]) * (N[j+1, up] - N[j+1, dn]) / 2"),
        (HUBBARD, "N[j,↑] - 2*N[j,↓]", "N[j, up] - 2*N[j, dn]"),
        ({"left": "spin 1/2", "right": "spin 1/2"}, "Z[j, left]", "2*n[j, left] - 1"),
        (HUBBARD, "Sy[j]", "Cdag[j, up]*C[j, dn] / (2*I) + hc"),
        (LADDER, "(S[a].S[b])[j]", "Sx[j, a]*Sx[j, b] + Sy[j, a]*Sy[j, b] + Sz[j, a]*Sz[j, b]"),
        (LADDER, "(X + P)[j, b] * P[j+1]", "(X[j, b] + P[j, b]) * P[j+1, a] * P[j+1, b]"),
        (
            {"f": "fermion", "link": "spin 1"},
            "Cdag[j]*Sp[j]*C[j+1] + hc",
            "Cdag[j, f]*Sp[j, link]*C[j+1, f] + hc",
        ),
    ],
)
def test_a_short_notation_means_its_long_form(site, short, long):
    formatted = format_expression(parse_value(short))
    assert format_expression(parse_value(formatted)) == formatted
    expected = build_matrix({"site": site, "bulk": long}, 3)
    assert np.abs(expected).max() > 0
    for text in (short, formatted):
        assert np.allclose(build_matrix({"site": site, "bulk": text}, 3), expected)


def test_an_operator_is_defined_on_the_site_or_on_any_part():
    defined = {"pair": "Cdag[up] * Cdag[dn]", "gamma": "C + hc", "pauli_y": [[0, "-I"], ["I", 0]]}
    short = ["pair[j] + hc", "I * gamma[j, dn] * pauli_y[j+1, up]"]
    long = ["Cdag[j, up]*Cdag[j, dn] + hc", "(C[j, dn] + Cdag[j, dn]) * (C[j+1, up] - Cdag[j+1, up])"]
    actual = build_matrix({"site": HUBBARD, "bulk": short, "operators": defined}, 3, "ring")
    assert np.allclose(actual, build_matrix({"site": HUBBARD, "bulk": long}, 3, "ring"))


def test_a_name_with_one_meaning_may_be_a_parameter_or_an_operator():
    names = ["N", "B", "C", "E", "hc", "sum", "dag", "site", "disorder", "disorder_seed"]
    data = {"spin": 1, "parameters": dict.fromkeys(names, 2), "operators": {"h": " * ".join([*names, "Sz"])}}
    assert np.allclose(build_matrix(data | {"bulk": "hc + h[j]"}, 1), np.diag([-1022, 2, 1026]))
    data = {"spin": 1, "operators": dict.fromkeys(names, "Sz") | {"h": "hc + E"}}
    bulk = " + ".join(f"{name}[j]" for name in [*names, "h"])
    assert np.allclose(build_matrix(data | {"bulk": bulk}, 1), np.diag([-12, 0, 12]))


def test_models_with_reordered_parts_differ():
    first, second = (
        load_model({"site": dict(p), "bulk": "N[j, up]"})
        for p in (HUBBARD.items(), reversed(HUBBARD.items()))
    )
    assert first != second
    assert first.level_names == ("0", "↓", "↑", "↑↓")
    assert second.level_names[1] == "↑"


@settings(max_examples=25)
@given(st.lists(st.integers(-1, 1), min_size=4, max_size=4), st.sampled_from(["open", "ring"]))
def test_a_diagonal_expression_forbids_where_it_is_not_zero(weights, boundary):
    products = ["n[j,a]*n[j+1,a]", "n[j,b]*P[j+1,a]", "n[j,a]*n[j,b]", "n[j+1,b]*n[j,b]"]
    text = " + ".join(f"{weight} * {p}" for weight, p in zip(weights, products, strict=True))
    model = load_model({"site": LADDER, "bulk": "X[j, a]", "forbid": text})
    words = basis.enumerate_basis(load_model({"site": LADDER, "bulk": "0"}), 4, boundary)
    a, b, next_a, next_b = words // 2, words % 2, np.roll(words // 2, -1, 1), np.roll(words % 2, -1, 1)
    values = np.tensordot(weights, [a * next_a, b * (1 - next_a), a * b, b * next_b], 1)
    allowed = ~values[:, : 4 if boundary == "ring" else 3].any(axis=1)
    assert np.array_equal(basis.enumerate_basis(model, 4, boundary), words[allowed])


def test_a_product_of_projectors_is_one_pattern():
    short = load_model({"spin": 1, "bulk": "Sx[j]", "forbid": ["n[j] * n[j+1]", "n[j] * n[j+2]"]})
    assert short.forbid == load_model({"spin": 1, "bulk": "Sx[j]", "forbid": ["xx", "x*x"]}).forbid


def test_disorder_is_a_seeded_draw_at_each_site():
    data = {"site": "fermion", "disorder": ["Cdag[j]*C[j+1] + hc", "N[j]"]}
    model, modes = load_model(data), Modes({"f": "fermion"}, 4)
    draws = np.array([[float(model.draw_disorder_coefficient(k, j)) for j in range(4)] for k in range(2)])
    hops = sum(draws[0, j] * modes("Cdag", j, "f") @ modes("C", j + 1, "f") for j in range(4))
    expected = (hops + hops.T + sum(draws[1, j] * modes("N", j, "f") for j in range(4))).toarray()
    assert len(set(draws.ravel())) == 8
    assert np.abs(draws).max() < 1
    assert np.allclose(build_matrix(model, 4, "ring"), expected)
    assert np.allclose(mpo.build_hamiltonian_mpo(model, 4, "ring").to_matrix(), expected)
    assert not np.allclose(build_matrix(load_model(data, {"disorder_seed": "1"}), 4, "ring"), expected)
    assert not build_matrix(model.drop_disorder(), 4).any()
    assert load_model(model.drop_disorder().data) == model.drop_disorder()


def test_a_symbol_under_an_adjoint_is_real():
    data = {"site": "fermion", "bulk": ["t * exp(I*phi) * Cdag[j]*C[j+1] + hc", "mu * N[j]"]}
    model = load_model(data | {"parameters": {"t": 1, "phi": 1, "mu": 1}}).with_symbols(["t", "phi", "mu"])
    t, phi = sp.symbols("t phi")
    assert model.real_symbols == ("phi", "t")
    assert set(model.bulk[0].phases[0][0].entries.values()) == {
        t * sp.exp(sp.I * phi),
        t * sp.exp(-sp.I * phi),
    }
    for value, cause in (("1 + I", "complex"), ("sqrt(phi)", "sign of phi")):
        with pytest.raises(InputError, match=cause):
            load_model(model.data, {"t": value}).with_symbols(["t" if "I" in value else "phi"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bulk": "C[j, up] + hc"}, "term is odd"),
        ({"bulk": "N[j, down]"}, 'unknown part "down"'),
        ({"bulk": "Cdag[j] * C[j+1] + hc"}, r"name one, as in Cdag\[j, up\]"),
        ({"bulk": "n[j]"}, "name one"),
        ({"bulk": "Sp[j, up] + hc"}, "has no Sp"),
        ({"bulk": "Bdag[j] + hc"}, "boson 3"),
        ({"bulk": "Sp[j] + hc + N[j]"}, "must be last"),
        ({"bulk": "S[j]"}, "is a vector"),
        ({"bulk": "N[j].N[j+1]"}, "between two spins"),
        ({"bulk": "exp(C[j, up]) * C[j, dn] + hc"}, "even number"),
        ({"bulk": "ketbra('01', '1')[j]"}, "one length"),
        ({"bulk": "sum(N[j], j, 1, 2)"}, "already summed"),
        ({"bulk": "sum(N[j] / r, r, 1, 1e9)"}, "limit"),
        ({"bulk": "Cdag[j, up] * C[j+15, up] + hc"}, "limit"),
        ({"bulk": "Cdag[j, up] * C[j+1, up]"}, r"not Hermitian.*\+ hc adds it"),
        ({"disorder": "I * (N[j] - N[j+1])"}, "Hermitian alone"),
        ({"forbid": "Sx[j]"}, "must be diagonal"),
        ({"forbid": "C[j, up]"}, "must be diagonal"),
        ({"forbid": "(1 + (-1)**j) * N[j]"}, "cannot depend on j"),
        ({"site": "boson"}, "not a kind of site"),
        ({"site": {"a": "levels 6", "b": "levels 6"}}, "limit"),
        ({"site": {"up": "fermion", "bulk": ["N[j]"]}}, r"move bulk above \[site\]"),
        ({"spin": 1}, "give only one"),
    ],
)
def test_invalid_term_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        load_model({"site": HUBBARD, "bulk": "N[j]"} | change)


@pytest.mark.parametrize(
    ("bulk", "warning"),
    [
        ("Bdag[j]*B[j+1] + N[j]*N[j+1] + hc", 'doubles "N[j] * N[j+1]"'),
        ("Bdag[j]*B[j+1] + B[j]*Bdag[j+1] + hc", "doubles"),
        ("-2 * (Bdag[j]*B[j+1] + N[j]) + hc", 'doubles "-2 * N[j]"'),
        ("Bdag[j]*B[j+1] + hc", None),
        ("I**j * N[j] + hc", None),
    ],
)
def test_doubling_hc_gets_a_warning(bulk, warning):
    report = describe_model({"site": "boson 2", "bulk": bulk})
    if warning:
        assert warning in report.text()
    else:
        assert not any("doubles" in note for note in list_model_warnings(report.model))
