"""Couplings as unknowns: points, curves, quasi-particles and trivial couplings, one job at a time."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from planted_models import build_planted_family
from uniform_checks import measure_ring_energy

from scarfinder.errors import InputError
from scarfinder.inverse.tuning import jobs, landscape, report
from scarfinder.inverse.tuning.family import Coupling, ModelFamily, parse_couplings
from scarfinder.inverse.tuning.loci import solve_equations
from scarfinder.model.io import load_model
from scarfinder.model.scalars import parse_scalar
from scarfinder.tensors.uniform_mps import Bulk, canonicalise_cell
from scarfinder.uniform.starts import Batch

BLOCKADED = {
    "spin": "1/2",
    "forbid": "11",
    "bulk": ["X[j]", "a*n[j]", "v*n[j]*n[j+2]"],
    "parameters": {"a": 5, "v": 4},
}
BIQUADRATIC = {"spin": 1, "bulk": "S[j].S[j+1] + b * (S[j].S[j+1])**2", "parameters": {"b": -3}}


def build_family(model, *tune, **options):
    model = load_model(model)
    return ModelFamily(model, parse_couplings(model, tune), **options)


def find_loci(family, batch, kind="entangled"):
    """Return the locus of each distinct point at which `batch` finds a state of `kind`, and of one curve."""
    hits = [hit for hit in jobs.search_batch(family, batch, 0).hits if hit.kind == kind]
    distinct_hits = {"curve" if hit.dimension else round(hit.couplings[0], 3): hit for hit in hits}
    return [jobs.compute_locus(family, hit, None) for hit in distinct_hits.values()]


def assert_exact(family, locus, length=6):
    """Assert that `locus` has bulks, and that each is an eigenstate of its member on a ring of `length`."""
    assert locus.bulks
    for cell in locus.bulks.values():
        measure_ring_energy(family.build_model(locus.member), Bulk(cell), length)


def test_the_aklt_point_is_found_and_the_ferromagnet_exists_at_every_coupling():
    family = build_family(BIQUADRATIC, "b")
    aklt = find_loci(family, Batch(1, 1, 2, False, None, start_count=24, charged=True))
    assert [(locus.dimension, locus.member) for locus in aklt] == [(0, {"b": "1/3"})]
    assert_exact(family, aklt[0])
    products = find_loci(family, Batch(1, 1, 1, False, None, start_count=6, charged=True), "frozen")
    assert {(locus.dimension, locus.member["b"]) for locus in products} == {(1, "-3"), (0, "1")}


def test_a_curve_gets_its_equation_and_its_irrational_points():
    family = build_family(BLOCKADED, "a", "v")
    (curve,) = find_loci(family, Batch(1, 1, 2, False, None, start_count=4))
    assert (curve.dimension, curve.equations) == (1, ["a*v + 3*v**2 - 1"])
    assert list(curve.formulas) == ["a"]
    assert_exact(family, curve, 10)
    family = build_family(BLOCKADED, "v=0:")
    (point,) = find_loci(family, Batch(1, 1, 2, False, None, start_count=8))
    assert family.parse_expression(point.member["v"]) == (sp.sqrt(37) - 5) / 6
    assert_exact(family, point, 10)


def test_couplings_may_enter_nonlinearly():
    terms = {
        "bulk": ["X[j]", "(1/z - 3*z) * n[j]", "2*cos(t) * n[j]*n[j+2]"],
        "parameters": {"z": "sqrt(3)", "t": 2},
    }
    family = build_family(BLOCKADED | terms, "t=0:1")
    (point,) = find_loci(family, Batch(1, 1, 2, False, None, start_count=8))
    assert point.member == {"t": "pi/6"}


@pytest.mark.slow
def test_a_complex_state_planted_at_hidden_couplings_is_recovered():
    model, hidden, _ = build_planted_family(np.random.default_rng(3), 3, 1, 2, complex_values=True)
    family = build_family(model, "a", "b")
    (point,) = find_loci(family, Batch(1, 1, 1, True, None, start_count=8), "product")
    assert point.member == {name: str(value) for name, value in hidden.items()}
    assert_exact(family, point)


@pytest.mark.slow
def test_a_vacuum_gains_a_quasi_particle_and_a_tower():
    vacuum = [np.eye(3)[:1, :, None]]
    assert [
        locus.member
        for locus in jobs.find_quasi_particle_loci(build_family(BIQUADRATIC, "b"), vacuum, Fraction(1, 3), 0)
    ] == [{"b": "1"}]
    terms = ["X[j]*X[j+1] + Y[j]*Y[j+1] + D*Z[j]*Z[j+1]", "Z[j]/3"]
    family = build_family({"spin": "1/2", "bulk": terms, "parameters": {"D": 5}}, "D=-2:0", with_charges=True)
    (point,) = [
        locus
        for locus in find_loci(family, Batch(2, 1, 1, False, None, start_count=16), "product")
        if not locus.dimension
    ]
    assert (point.kind, point.member, len(point.vacua)) == ("tower", {"D": "-1"}, 2)


def test_the_residual_is_smallest_near_the_exact_point():
    family = build_family(BLOCKADED | {"parameters": {"a": -2, "v": 4}}, "v")
    exact = np.array([[[1, 0], [0, -1]], [[1, 0], [0, 0]]])
    residuals = landscape.compute_minimum_residuals(
        family, [[0.6], [0.98], [1.3], [1.7]], [canonicalise_cell([exact], 1e-9)], 0
    )
    assert np.argmin(residuals) == 1
    assert residuals[1] < residuals[3] / 3


@pytest.mark.parametrize(
    ("bulk", "expected"),
    [
        (["(g - 2) * X[j]", "Z[j]*Z[j+1]"], ["H is diagonal where g - 2 = 0"]),
        (["g * X[j]", "g * Z[j]*Z[j+1]"], ["H vanishes, but for a constant, where g = 0"]),
        (["cos(g) * X[j]", "sin(g) * Y[j]*Y[j+1]"], []),
        (["(1 + g**2) * X[j]", "Z[j]*Z[j+1]"], []),
    ],
)
def test_couplings_where_h_is_trivial_are_reported_once(bulk, expected):
    lines = list(
        report.iter_excluded_coupling_sentences(
            build_family({"spin": "1/2", "bulk": bulk, "parameters": {"g": 1}}, "g")
        )
    )
    assert len(lines) == len(expected)
    assert all(map(str.startswith, lines, expected, strict=True))


def test_ranges_are_read_exactly_and_invalid_ones_are_rejected():
    model = load_model(BLOCKADED | {"left": "e * n[j]", "parameters": {"a": 1, "v": 1, "e": 1}})
    assert parse_couplings(model, ["a=-1/2:sqrt(4)", "v = :3"]) == (
        Coupling("a", -0.5, 2),
        Coupling("v", high=3),
    )
    causes = {
        "w": "no parameter",
        "a=1": "LOW:HIGH",
        "a=2:1": "less than",
        "a=0:I": "real",
        "e": "no bulk term",
    }
    for text, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            parse_couplings(model, [text])


def test_equations_with_the_root_of_a_cubic_are_solved():
    root, (a, b, c) = parse_scalar("root(64*x**3 + 80*x**2 + 24*x + 1, -0.05)"), sp.symbols("a b c")
    (branch,) = solve_equations([a, c], [a - root * b, c + a - root**2])
    assert branch[a] == root * b
    assert sp.expand(branch[c]) == root**2 - root * b
