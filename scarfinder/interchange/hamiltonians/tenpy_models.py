"""Hamiltonians from and to TeNPy's models."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.basis_order import resolve_electron_basis
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hamiltonians.coefficients import CoefficientRecogniser
from scarfinder.interchange.hamiltonians.factors import (
    SiteFactor,
    add_part_prefixes,
    build_operator_basis,
    convert_to_factor,
    iter_chain_elements,
)
from scarfinder.interchange.hamiltonians.periodic_terms import ImportedTerm, build_model_from_terms
from scarfinder.interchange.tenpy_layout import SiteLayout, check_not_grouped
from scarfinder.interchange.tenpy_objects import (
    build_site_layout,
    build_tenpy_mpo,
    create_model_site,
    from_tenpy_mpo,
)
from scarfinder.interchange.validation import are_operators_equal
from scarfinder.model import limits
from scarfinder.model.definitions import to_list
from scarfinder.model.io import ModelLike, load_model
from scarfinder.model.model import Model
from scarfinder.model.site import Part, Site
from scarfinder.model.terms import compute_product_sign, format_factor
from scarfinder.tensors.mpo import build_hamiltonian_mpo
from scarfinder.tolerances import IMPORTED_ZERO_TOLERANCE

type _NamedTerm = tuple[complex, list[tuple[str, int]], list[str]]


class _ImportedSite(NamedTuple):
    """One site of TeNPy's MPS, as it appears in the model.

    Attributes:
        position: The model's site that it belongs to.
        parts: The parts of that site that it provides.
        levels: The levels of `parts` that it has: all, except for a t-J site.
        level_map: The (len(levels), dimension) matrix from TeNPy's basis to `levels`.
        parity_signs: The Jordan-Wigner sign of each of `levels`.
    """

    position: int
    parts: tuple[Part, ...]
    levels: tuple[int, ...]
    level_map: np.ndarray
    parity_signs: np.ndarray


class _KroneckerTerm(NamedTuple):
    """`strength` times the Kronecker product of `matrices`, which start at the MPS site `first_site`.

    The matrices are in level order, and include TeNPy's Jordan-Wigner strings.
    """

    strength: complex
    first_site: int
    matrices: Sequence[np.ndarray]
    label: str


def _list_site_parts(site: Any) -> tuple[Part, ...]:
    """Return the parts that represent the TeNPy `site`. A t-J site gets the two fermions of an electron."""
    site_classes = import_optional("tenpy.networks.site", "tenpy")
    if isinstance(site, site_classes.GroupedSite):
        return tuple(
            part for parts in add_part_prefixes(list(map(_list_site_parts, site.sites))) for part in parts
        )
    if isinstance(site, site_classes.SpinHalfFermionSite | site_classes.SpinHalfHoleSite):
        return Part("up", "fermion", 2), Part("dn", "fermion", 2)
    if isinstance(site, site_classes.FermionSite):
        return (Part("", "fermion", 2),)
    if np.any(site.JW_exponent):
        raise InputError(f"a {type(site).__name__} has fermions that cannot be told apart as parts")
    if isinstance(site, site_classes.SpinSite | site_classes.SpinHalfSite):
        return (Part("", "spin", site.dim),)
    return (Part("", "boson" if isinstance(site, site_classes.BosonSite) else "levels", site.dim),)


def _iter_named_terms(model: Any) -> Iterator[_NamedTerm]:
    """Yield the strength, the (operator, MPS site) pairs and the `op_string` of each gap, for every term.

    TeNPy's `to_TermList` drops the strings of couplings, so their nested dictionaries are read instead.
    """
    decaying = getattr(model, "exp_decaying_terms", None)
    if decaying is not None and (unbounded_terms := [*decaying.exp_decaying_terms, *decaying.centered_terms]):
        names = " ".join(part for part in unbounded_terms[0] if isinstance(part, str))
        raise InputError(f"the exponentially decaying term {quote_value(names)} has no finite range")
    for operators, strength in model.all_onsite_terms().to_TermList():
        yield strength, operators, []
    couplings = model.all_coupling_terms()
    if not hasattr(couplings, "connections"):
        for i, left_operators in sorted(couplings.coupling_terms.items()):
            for (left, string), right_sites in sorted(left_operators.items()):
                for j, strengths in sorted(right_sites.items()):
                    for right, strength in sorted(strengths.items()):
                        yield strength, [(left, i), (right, j)], [string]
        return
    lefts = couplings._fill_term_list(couplings.terms_left, couplings._connect_left)
    rights = couplings._fill_term_list(couplings.terms_right, couplings._connect_right)
    for left, right, connection in zip(lefts, rights, couplings.connections, strict=True):
        if connection is not None:
            middle_site, middle, _, strength = connection
            operators = [(name, i) for i, name, _ in (*left, (middle_site, middle, ""), *right[::-1])]
            yield strength, operators, [string for _, _, string in (*left, *right[::-1])]


def _iter_coupling_terms(model: Any, sites: Sequence[_ImportedSite]) -> Iterator[_KroneckerTerm]:
    """Yield the terms of a CouplingModel on `sites`, with the operator strings written out."""
    for strength, operators, strings in _iter_named_terms(model):
        names = [operators[0][0]]
        for ((_, i), (name, j)), string in zip(pairwise(operators), strings, strict=True):
            names += [string] * (j - i - 1) + [name]
        first = operators[0][1]
        matrices = [
            sites[i].level_map @ model.lat.site(i).get_op(name).to_ndarray() @ sites[i].level_map.T
            for i, name in enumerate(names, first)
        ]
        label = quote_value(" ".join(f"{name}_{i}" for name, i in operators))
        yield _KroneckerTerm(strength, first, matrices, label)
        if model.explicit_plus_hc:
            yield _KroneckerTerm(np.conj(strength), first, [matrix.conj().T for matrix in matrices], label)


def _iter_bond_terms(model: Any, sites: Sequence[_ImportedSite]) -> Iterator[_KroneckerTerm]:
    """Yield the `H_bond` of a NearestNeighborModel, expanded in a fixed operator basis of each of `sites`."""
    bases = [list(build_operator_basis(site.parts, site.levels).values()) for site in sites]
    duals = [np.linalg.inv([matrix.ravel() for matrix in basis]).T for basis in bases]
    for j, bond in enumerate(model.H_bond):
        if bond is not None:
            tensor = bond.transpose(["p0", "p0*", "p1", "p1*"]).to_ndarray()
            left, right = (duals[i] @ np.kron(sites[i].level_map, sites[i].level_map) for i in (j - 1, j))
            strengths = left @ tensor.reshape(len(tensor) ** 2, -1) @ right.T
            for a, b in np.argwhere(np.abs(strengths) > IMPORTED_ZERO_TOLERANCE * np.abs(strengths).max()):
                yield _KroneckerTerm(strengths[a, b], j - 1, [bases[j - 1][a], bases[j][b]], f"H_bond[{j}]")


def _find_unit_cell(lattice: Any, positions: Sequence[int]) -> list[tuple[Part, ...]]:
    """Return the parts of each TeNPy site of `lattice` that belongs to one site of the model.

    If all TeNPy sites are alike, each is a site of the model and the list has one entry. Otherwise a unit
    cell is, and an incomplete one raises InputError. `positions` has the position of each MPS site on the
    chain.
    """
    sites = [lattice.site(i) for i in np.argsort(positions)]
    kinds = [(_list_site_parts(site), site.dim) for site in sites]
    if len(set(kinds)) == 1:
        return [kinds[0][0]]
    size = len(lattice.unit_cell)
    if kinds != kinds[:size] * (len(kinds) // size):
        raise InputError(
            "the lattice has sites of different kinds, and an incomplete unit cell; remove no site"
        )
    return add_part_prefixes([parts for parts, _ in kinds[:size]])


def _list_double_occupancy_constraints(parts: Sequence[Part], levels: Sequence[int]) -> list[str]:
    """Return a `forbid` entry for each adjacent pair of `parts` that is never doubly occupied in `levels`."""
    occupations = [Site(tuple(parts)).get_part_levels(level) for level in levels]
    return [
        " * ".join(format_factor("N", 0, part.name) for part in pair)
        for k, pair in enumerate(pairwise(parts))
        if not any(digits[k] and digits[k + 1] for digits in occupations)
    ]


def _list_imported_sites(layout: SiteLayout, cell: Sequence[tuple[Part, ...]]) -> list[_ImportedSite]:
    """Return each MPS site of `layout`. `cell` has the parts of each TeNPy site within one model site."""
    sites = []
    for position, level_map, parities in zip(
        layout.positions, layout.level_maps, layout.parities, strict=True
    ):
        cell_index, index_in_cell = divmod(position, len(cell))
        levels = np.flatnonzero(level_map.any(axis=1))
        signs = (-1.0) ** parities[levels]
        sites.append(
            _ImportedSite(cell_index, cell[index_in_cell], tuple(levels.tolist()), level_map[levels], signs)
        )
    return sites


def _remove_jordan_wigner_strings(
    term: _KroneckerTerm, sites: Sequence[_ImportedSite], recogniser: CoefficientRecogniser
) -> ImportedTerm:
    """Return `term` as a product of named operators, in which fermions anticommute across `sites`.

    The matrices of `term` include the Jordan-Wigner string of each fermion operator on all earlier sites,
    which is divided out. `recogniser` makes the coefficients within each factor exact.
    """
    coefficient, is_in_string = term.strength, False
    factors: list[tuple[int, SiteFactor]] = []
    for index, matrix in reversed(list(enumerate(term.matrices, term.first_site))):
        site = sites[index]
        if is_in_string:
            matrix = matrix * site.parity_signs
        scale, factor = convert_to_factor(matrix, site.parts, recogniser, site.levels)
        coefficient *= scale
        is_in_string ^= factor.is_odd
        factors.insert(0, (site.position, factor))
    return ImportedTerm(coefficient, factors, term.label)


def model_from_tenpy(model: Any, *, forbid: Sequence[str] = (), name: str | None = None) -> Model:
    """Read a TeNPy model, and check the result against its MPO.

    Unlike sites of a unit cell, and those of a GroupedSite, become the parts of one site. A warning and the
    description list each float that was made exact.

    Args:
        model: A CouplingModel or NearestNeighborModel on a finite chain, ring or ladder, long enough for
            its couplings to repeat.
        forbid: A constraint to add, as in a model file.
        name: The name of the result; by default that of the class of `model`.
    """
    classes = import_optional("tenpy.models.model", "tenpy")
    if not isinstance(model, classes.CouplingModel | classes.NearestNeighborModel):
        raise InputError(
            f"expected a TeNPy CouplingModel or NearestNeighborModel, not a {type(model).__name__}"
        )
    lattice = model.lat
    if lattice.dim != 1 or lattice.bc_MPS != "finite":
        raise InputError(
            'the lattice must have one dimension and bc_MPS="finite"; a ring has bc_x="periodic"'
        )
    is_coupling_model = isinstance(model, classes.CouplingModel)
    operator = getattr(model, "H_MPO", None)
    if operator is None:
        operator = model.calc_H_MPO() if is_coupling_model else model.calc_H_MPO_from_bond()
    check_not_grouped(operator.grouped)

    layout = build_site_layout(lattice.mps_sites(), model)
    cell = _find_unit_cell(lattice, layout.positions)
    parts = tuple(part for group in cell for part in group)
    if Site(parts).levels > limits.MAX_LEVELS:
        raise InputError(f"a site has {Site(parts).levels} levels, above the limit of {limits.MAX_LEVELS}")
    sites = _list_imported_sites(layout, cell)
    constraints = [*to_list(forbid or getattr(model, "forbid", ()))]
    for site_parts, levels in dict.fromkeys((site.parts, site.levels) for site in sites):
        constraints += _list_double_occupancy_constraints(site_parts, levels)

    recogniser = CoefficientRecogniser()
    iter_terms = _iter_coupling_terms if is_coupling_model else _iter_bond_terms
    terms = [_remove_jordan_wigner_strings(term, sites, recogniser) for term in iter_terms(model, sites)]
    length, boundary = len(sites) // len(cell), "open" if lattice.bc[0] else "ring"
    name = name or type(model).__name__
    result = build_model_from_terms(terms, parts, length, boundary, recogniser, name=name, forbid=constraints)
    expected = from_tenpy_mpo(operator, boundary=boundary, forbid=result, lattice=lattice, electrons="parts")
    if not are_operators_equal(expected, build_hamiltonian_mpo(result, length, boundary)):
        raise InputError("the H_MPO of the TeNPy model differs from the sum of its terms")
    return result


def model_to_tenpy(model: ModelLike, length: int, boundary: str = "open") -> Any:
    """Return a TeNPy model of `model` on `length` sites.

    Its H_MPO is Π H Π, so a forbidden configuration has the energy 0.
    """
    loaded = load_model(model)
    loaded.check_chain(length, boundary)
    models, lattices = (import_optional(f"tenpy.models.{name}", "tenpy") for name in ("model", "lattice"))
    site, parities = create_model_site(loaded), loaded.parities
    electrons = resolve_electron_basis(None, loaded)
    level_map = build_site_layout([site], None, electrons).level_maps[0]
    for bra, ket in product(range(loaded.levels), repeat=2):
        matrix = np.outer(level_map[bra], level_map[ket])
        names = f"k{bra}_{ket}", f"k{ket}_{bra}"
        site.add_op(
            names[0], matrix, need_JW=parities[bra] != parities[ket], hc=names[1], permute_dense=False
        )
    lattice = lattices.Chain(length, site, bc="periodic" if boundary == "ring" else "open", bc_MPS="finite")
    tenpy_model = models.CouplingMPOModel.__new__(models.CouplingMPOModel)
    models.CouplingModel.__init__(tenpy_model, lattice)
    for value, sites, bra_levels, ket_levels in iter_chain_elements(loaded, length, boundary):
        term = [(f"k{bra}_{ket}", (x, 0)) for x, bra, ket in zip(sites, bra_levels, ket_levels, strict=True)]
        sign = compute_product_sign([parities[k] for k in bra_levels], [parities[k] for k in ket_levels])
        tenpy_model.add_local_term(value * sign, term)
    operator = tenpy_model.calc_H_MPO()
    if loaded.forbid:
        operator = build_tenpy_mpo(
            from_tenpy_mpo(operator, boundary=boundary, forbid=loaded), lattice.mps_sites(), electrons
        )
        tenpy_model.forbid = loaded.data["forbid"]
    models.MPOModel.__init__(tenpy_model, lattice, operator)
    return tenpy_model
