"""Quasi-particles and bands, against exact diagonalisation."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from excitation_checks import (
    HUBBARD,
    assert_spans,
    compute_rank,
    count_independent_states,
    create_product_bulk,
    extract_bulk,
    find_excitations,
    fit_all,
    get_hamiltonian,
    load_published_claim,
    rotate_sites,
    stack_eigenstates,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from scarfinder import load_model, prove
from scarfinder.tensors.uniform_mps import Bulk
from scarfinder.uniform.excitations.background import Vacuum
from scarfinder.uniform.excitations.linear_algebra import compute_sparse_basis, normalise_first_entry
from scarfinder.uniform.excitations.probes import plan_probes
from scarfinder.uniform.excitations.results import ExcitationKind, ProbeKind
from scarfinder.uniform.excitations.search import run_probe
from scarfinder.uniform.excitations.solver import ExcitationProblem, count_unknowns

KIND = ProbeKind.QUASI_PARTICLES


def find_up_to_width_two(model, bulk):
    """Return the quasi-particles of `bulk` of width 1 and of width 2."""
    return find_excitations(model, bulk, KIND, 1) + find_excitations(model, bulk, KIND, 2)


@pytest.mark.parametrize(
    ("length", "reduced_momentum", "expected_count"),
    [(8, Fraction(1, 2), 6), (8, Fraction(1, 4), 0), (7, Fraction(0), 0)],
)
def test_solver_agrees_with_diagonalisation_in_the_span_of_the_ansatz(
    length, reduced_momentum, expected_count
):
    """On a ring, span the states with one free block at one momentum, and keep the exact eigenstates."""
    claim, width = load_published_claim("aklt-arovas-a"), 2
    tensor = extract_bulk(claim).tensors[0]
    vacuum = Vacuum.from_cell(claim.model, [tensor])
    problem = ExcitationProblem(vacuum, vacuum, width)
    assert problem.size == count_unknowns([2], claim.model, width)

    environment = np.eye(2)[None]
    for _ in range(length - width):
        environment = np.einsum("wab,bsc->wsac", environment, tensor).reshape(-1, 2, 2)
    states = np.einsum("uv,wab->uwvab", np.eye(9), environment).reshape(*[3] * length, -1)
    summed = sum(
        np.exp(2j * np.pi * float(reduced_momentum) * shift)
        * np.moveaxis(states, range(length), np.roll(range(length), -shift))
        for shift in range(length)
    )
    basis, singular_values, _ = np.linalg.svd(summed.reshape(3**length, -1), full_matrices=False)
    basis = basis[:, singular_values > 1e-8]
    _, matrix = get_hamiltonian(claim.model, length, "ring")
    energies, vectors = np.linalg.eigh(basis.conj().T @ matrix @ basis)
    is_exact = np.linalg.norm(matrix @ basis @ vectors - basis @ vectors * energies, axis=0) < 1e-8

    unit = float(vacuum.hamiltonian.unit)
    multiplets = problem.find_multiplets(reduced_momentum)
    actual = [multiplet.energy * unit for multiplet in multiplets for _ in range(multiplet.count)]
    assert actual == pytest.approx([energy for energy in energies[is_exact] if energy > 1e-8])
    assert len(actual) == expected_count


def test_both_arovas_states_are_found_at_their_minimal_widths():
    first, second = load_published_claim("aklt-arovas-a"), load_published_claim("aklt-arovas-b")
    by_width = [find_excitations(first.model, extract_bulk(first), KIND, width) for width in (1, 2, 3, 4)]
    multiplets = [
        [(round(found.energy, 6), found.count) for found in excitations] for excitations in by_width
    ]
    assert multiplets == [[(2, 5)], [(1.666667, 1)], [(2, 1)], []]
    claims = fit_all(first.model, sum(by_width, []))
    assert count_independent_states(claims, 8) == 7
    assert {prove(claim).result for claim in claims} == {"proved"}
    assert_spans(claims, first, 8)
    assert_spans(claims, second, 8)


def test_result_is_independent_of_site_basis_and_gauge():
    claim = load_published_claim("aklt-arovas-a")
    model, bulk = rotate_sites(claim.model, extract_bulk(claim))
    gauge = np.array([[2, 1j], [0.3, -1]])
    regauged = Bulk((np.einsum("ab,bsc,cd->asd", 3j * gauge, bulk.tensors[0], np.linalg.inv(gauge)),))
    [excitation] = find_excitations(model, bulk, KIND, 2)
    assert [found.key for found in find_excitations(model, regauged, KIND, 2)] == [excitation.key]
    [fitted] = fit_all(model, [excitation])
    assert (fitted.energy, fitted.momentum) == (sp.Rational(5, 3), sp.pi)
    assert len(stack_eigenstates([fitted], 6)) == 1


def test_w_state_is_found_and_the_coverage_is_reported():
    expected = load_published_claim("w-parent-w")
    model = expected.model
    bulk = create_product_bulk(model, 0)
    probes = [probe for probe in plan_probes(model, bulk) if probe.kind is KIND]
    assert {probe.width for probe in probes} >= {1, 2, 3, 4, 5}
    assert min(probe.max_period for probe in probes) >= 8
    result = run_probe(model, bulk, probes[0])
    assert result.coverage.exhaustive
    assert_spans(fit_all(model, result.excitations), expected, 7)
    on_non_eigenstate = run_probe(model, create_product_bulk(model, 1), probes[0])
    assert not on_non_eigenstate.coverage.exhaustive
    assert "local equation" in on_non_eigenstate.coverage.reason


def test_band_and_bound_pair_are_separate_results():
    model = load_model({"spin": "1/2", "bulk": "Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1] + sqrt(2)*Sz[j]*Sz[j+1]"})
    bulk = create_product_bulk(model, 0)
    [band] = find_excitations(model, bulk, KIND, 1, max_period=8)
    [pair] = find_excitations(model, bulk, KIND, 2, max_period=8)
    assert band.kind is ExcitationKind.BAND
    assert pair.kind is ExcitationKind.QUASI_PARTICLE
    assert pair.reduced_momentum == Fraction(1, 2)
    assert count_independent_states(fit_all(model, [band, pair]), 8) == 4


@pytest.mark.slow
def test_two_site_cell_has_bound_states_of_two_spinons():
    dimers = load_published_claim("mg-chiral-dimer")
    model = dimers.model.with_parameters({"t": 0})
    claims = fit_all(model, find_up_to_width_two(model, extract_bulk(dimers)))
    assert {claim.momentum for claim in claims} == {sp.pi / 2, -sp.pi / 2}
    assert count_independent_states(claims, 12) == 8


def test_excitation_obeys_the_constraint():
    model = load_model({"spin": "1/2", "forbid": "11", "bulk": ["Sp[j]*Sm[j+1] + hc", "n[j]*n[j+2]/3"]})
    [pair] = find_excitations(model, create_product_bulk(model, 0), KIND, 3)
    [claim] = fit_all(model, [pair])
    assert claim.energy == sp.Rational(1, 3)
    assert len(stack_eigenstates([claim], 10)) == 1


def test_periodic_couplings_give_claims_without_a_momentum():
    model = load_model({"spin": "1/2", "bulk": ["(1 + (-1)**j/3) * S[j].S[j+1]", "(-1)**j * Sz[j]/2"]})
    claims = fit_all(model, find_excitations(model, create_product_bulk(model, 0), KIND, 1))
    assert {claim.momentum for claim in claims} == {None}
    assert count_independent_states(claims, 8) == 3


@pytest.mark.parametrize("level", [0, 2])
def test_fermion_signs_are_correct_on_rings_of_both_parities(level):
    model = load_model(HUBBARD)
    claims = fit_all(model, find_up_to_width_two(model, create_product_bulk(model, level)))
    assert count_independent_states(claims, 6) >= 6
    assert count_independent_states(claims, 5) >= 1


def test_open_chain_has_a_wall_between_two_bulks():
    """The wall hops without leakage. The edge fields give its uniform sum the same energy at both ends."""
    hopping = "-(P[j-1]*X[j]*n[j+1] + n[j-1]*X[j]*P[j+1])"
    model = load_model({"spin": "1/2", "bulk": hopping, "left": "-P[j]*n[j+1]", "right": "-P[j-1]*n[j]"})
    walls = find_excitations(
        model, create_product_bulk(model, 0), KIND, 1, other_bulk=create_product_bulk(model, 1)
    )
    states = stack_eigenstates(fit_all(model, walls, ("open",)), 8)
    assert 7 in np.count_nonzero(np.abs(states) > 1e-9, axis=1)


def test_disorder_keeps_only_the_excitations_that_it_annihilates():
    model = load_model({"spin": 1, "bulk": "Sz[j]**2", "disorder": "Sx[j]*Sx[j+1] + Sy[j]*Sy[j+1]"})
    [excitation] = find_excitations(model, create_product_bulk(model, 0), KIND, 1, max_period=4)
    assert excitation.reduced_momentum == Fraction(1, 2)
    assert len(stack_eigenstates(fit_all(model, [excitation]), 6)) == 1


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 4))
def test_sparse_basis_spans_the_quotient_and_depends_only_on_the_spans(seed, solution_count, trivial_count):
    rng = np.random.default_rng(seed)
    rank = solution_count + trivial_count
    columns = rng.integers(-2, 3, (14, rank)) * (rng.random((14, rank)) < 0.4) + np.eye(14, rank) * 7
    solutions, trivial = columns[:, :solution_count], columns[:, solution_count:]
    basis = np.array(compute_sparse_basis(solutions, trivial))
    assert compute_rank(np.vstack([basis, trivial.T])) == rank
    assert compute_rank(np.vstack([basis, columns.T])) == rank
    assert [compute_rank(columns[vector == 0]) for vector in basis] == [rank - 1] * solution_count
    mixed_solutions = columns @ rng.normal(size=(rank, solution_count))
    mixed_trivial = trivial @ rng.normal(size=(trivial_count, trivial_count))
    assert np.allclose(compute_sparse_basis(mixed_solutions, mixed_trivial), basis)


@given(st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3))
def test_normalised_first_entry_is_exactly_one(number):
    assert normalise_first_entry(np.array([0, number, 2]))[:2].tolist() == [0, 1]
