"""TeNPy's layout of sites, states and operators, shared by its in-memory objects and its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple, Self

import numpy as np

from scarfinder.errors import InputError
from scarfinder.interchange.basis_order import (
    ELECTRON_LABELS,
    ElectronBasis,
    build_electron_map,
    permute_operator_sites,
    permute_state_sites,
)
from scarfinder.interchange.validation import (
    are_operators_equal,
    build_validated_state,
    check_constraint_keeps_dynamics,
    check_length,
    to_finite_array,
)
from scarfinder.model import limits
from scarfinder.model.automaton import build_bond_automaton
from scarfinder.model.model import Model, parse_model
from scarfinder.tensors.mpo import MPO, add_mpos, compress_mpo, project_onto_constraint
from scarfinder.tensors.mps import MPS

STATE_LEGS = ("vL", "p", "vR")
BOND_LEGS = ("vL", "vR")
OPERATOR_LEGS = ("wL", "wR", "p", "p*")

# The powers of the Schmidt values that a tensor includes on its left and right, or None if not canonical.
type CanonicalForm = tuple[float, float] | None


class SiteBasis(NamedTuple):
    """A TeNPy site's `state_labels`, `perm` and `JW_exponent`, and a GroupedSite's `labels` and `sites`."""

    labels: Mapping[str, int]
    permutation: Sequence[int]
    jordan_wigner: np.ndarray
    subsites: Sequence[tuple[str, SiteBasis]] = ()

    @property
    def is_electron(self) -> bool:
        """Whether the labels are those of a SpinHalfFermionSite or a SpinHalfHoleSite."""
        dimension = len(self.permutation)
        return dimension in (3, 4) and set(ELECTRON_LABELS[:dimension]) <= set(self.labels)

    def list_labels(self) -> list[str]:
        """Return one label for each state, in TeNPy's order."""
        label_by_index = {index: label for label, index in self.labels.items()}
        return [label_by_index[index] for index in sorted(label_by_index)]

    def build_level_map(self, electrons: ElectronBasis | None) -> np.ndarray:
        """Return the (levels, dimension) matrix that takes amplitudes from TeNPy's basis to level order.

        TeNPy's order depends on the kind of site and on what it conserves, so the labels decide.
        """
        dimension = len(self.permutation)
        identity = np.eye(dimension)
        if self.subsites:
            names = [[f"{label}_{suffix}" for label in site.list_labels()] for suffix, site in self.subsites]
            to_product_basis = identity[[self.labels[" ".join(states)] for states in product(*names)]]
            subsite_maps = [site.build_level_map(electrons) for _, site in self.subsites]
            return reduce(np.kron, subsite_maps) @ to_product_basis
        if self.is_electron:
            indices = [self.labels[name] for name in ELECTRON_LABELS[:dimension]]
            return build_electron_map(electrons, dimension) @ identity[indices]
        levels = range(dimension)
        spins = [str(level - levels[-1] / 2) for level in levels]
        for labels in (spins, list(map(str, levels)), ["down", "up"]):
            indices = [int(self.labels.get(label, -1)) for label in labels]
            if sorted(indices) == list(levels):
                return identity[indices]
        return identity[np.argsort(self.permutation)]


@dataclass(frozen=True)
class SiteLayout:
    """The relation between the sites of a TeNPy MPS and those of the chain.

    Attributes:
        level_maps: For each MPS site, the (levels, dimension) matrix from TeNPy's basis to the model's.
        parities: For each MPS site, the fermion parity of each level.
        positions: The position of each MPS site on the chain, which differs from its index on a folded ring.
    """

    level_maps: Sequence[np.ndarray]
    parities: Sequence[np.ndarray]
    positions: Sequence[int]

    @classmethod
    def from_sites(
        cls, sites: Sequence[SiteBasis], order: np.ndarray | None, electrons: ElectronBasis | None
    ) -> Self:
        """Build the layout of the MPS `sites`, with electrons in the basis `electrons`.

        `order` has the lattice position (cell x, index u in the cell) of each site. If it is None, or the
        lattice has more dimensions, the sites keep their order.
        """
        maps = [site.build_level_map(electrons) for site in sites]
        positions = list(range(len(sites)))
        if order is not None and order.shape[1] == 2:  # In more dimensions, the MPS order defines the chain.
            if len(order) != len(sites):
                raise InputError(f"the lattice has {len(order)} sites, and the state {len(sites)}")
            positions = np.argsort(np.lexsort(order.T[::-1])).tolist()
        parities = [
            np.rint(np.abs(level_map) @ np.abs(site.jordan_wigner)).astype(int) % 2
            for site, level_map in zip(sites, maps, strict=True)
        ]
        return cls(maps, parities, positions)


def check_not_grouped(group_size: int) -> None:
    """Raise InputError if `group_size`, TeNPy's attribute `grouped`, shows that sites were merged."""
    if group_size > 1:
        raise InputError("the sites are grouped; split them first, with group_split")


def check_finite(boundary: str) -> None:
    """Raise InputError unless `boundary`, TeNPy's attribute `bc`, is that of a finite chain."""
    if boundary != "finite":
        raise InputError('only a chain with bc="finite" can be read; on a ring, use it with periodic terms')


def check_legs(actual: Sequence[str], expected: Sequence[str]) -> None:
    """Raise InputError unless the leg labels `actual` are those of `expected`, in any order."""
    if sorted(map(str, actual)) != sorted(expected):
        raise InputError(f"expected tensors with the legs {', '.join(expected)}")


def _check_levels(tensors: Sequence[np.ndarray], layout: SiteLayout, axis: int) -> None:
    """Raise InputError unless `axis` of each tensor has the dimension of its site in `layout`."""
    if [tensor.shape[axis] for tensor in tensors] != [level_map.shape[1] for level_map in layout.level_maps]:
        raise InputError("the tensors do not match the sites")


def _compute_bond_power(schmidt_values: np.ndarray, power: float) -> np.ndarray:
    """Return the matrix on a bond raised to `power`. A negative power gives the pseudo-inverse.

    `schmidt_values` is the diagonal of that matrix or, while a DMRG mixer is active, the full matrix. A full
    matrix accepts only the powers 1 and -1.
    """
    values = to_finite_array(schmidt_values)
    if values.ndim == 1:
        return np.diag(np.power(values, power, out=np.zeros_like(values), where=values > 0))
    if abs(power) != 1:
        raise InputError("a bond has a matrix in place of Schmidt values; call canonical_form first")
    return values if power == 1 else np.linalg.pinv(values)


def _merge_sites(tensors: Sequence[np.ndarray], levels: int) -> list[np.ndarray]:
    """Contract consecutive (left, right, out, in) tensors until each has the physical dimension `levels`."""
    merged: list[np.ndarray] = []
    for tensor in tensors:
        if merged and merged[-1].shape[2] < levels:
            pair = np.einsum("abst,bcuv->acsutv", merged.pop(), tensor)
            tensor = pair.reshape(*pair.shape[:2], pair.shape[2] * pair.shape[3], -1)
        merged.append(tensor)
    return merged


def assemble_state(
    tensors: Sequence[np.ndarray],
    layout: SiteLayout,
    forms: Sequence[CanonicalForm],
    schmidt_values: Sequence[np.ndarray],
) -> MPS:
    """Build an MPS from TeNPy's data, in the model's order of levels and sites.

    Args:
        tensors: The (vL, p, vR) tensors in TeNPy's basis.
        layout: The layout of their sites.
        forms: The canonical form of each tensor. Each bond is multiplied by the power of its Schmidt values
            that its two tensors do not include.
        schmidt_values: The Schmidt values of the bond to the left of each site.
    """
    _check_levels(tensors, layout, 1)
    result = [level_map @ tensor for tensor, level_map in zip(tensors, layout.level_maps, strict=True)]
    known_forms = [form for form in forms if form is not None]
    if len(known_forms) == len(forms):  # Otherwise the state is the product of the tensors as they are.
        for bond, (left_form, right_form) in enumerate(pairwise(known_forms), start=1):
            if power := 1 - left_form[1] - right_form[0]:
                result[bond] = np.tensordot(_compute_bond_power(schmidt_values[bond], power), result[bond], 1)
    state = build_validated_state(result)
    return MPS(tuple(permute_state_sites(state.tensors, layout.positions, layout.parities)))


def assemble_operator(
    tensors: Sequence[np.ndarray],
    layout: SiteLayout,
    end_indices: tuple[int | None, int | None],
    plus_conjugate: bool,
    forbid: Sequence[str] | Model,
    boundary: str,
) -> MPO:
    """Build Π H Π from TeNPy's data, in the model's order of levels and sites.

    Args:
        tensors: The (wL, wR, p, p*) tensors in TeNPy's basis.
        layout: The layout of their sites.
        end_indices: `IdL` of the first bond and `IdR` of the last.
        plus_conjugate: TeNPy's `explicit_plus_hc`: whether the adjoint must be added.
        forbid: The forbidden patterns, or a model that has them.
        boundary: "open", or "ring" to apply the constraint between the last and the first site too.

    Raises:
        InputError: If the operator is not Hermitian, or the constraint removes all its off-diagonal terms.
    """
    check_length(len(tensors))
    _check_levels(tensors, layout, 2)
    left_index, right_index = end_indices
    if (left_index is None and len(tensors[0]) > 1) or (right_index is None and tensors[-1].shape[1] > 1):
        raise InputError("the MPO does not say where it starts and ends: set its IdL and IdR")
    unprojected = [
        level_map @ to_finite_array(tensor) @ level_map.T
        for tensor, level_map in zip(tensors, layout.level_maps, strict=True)
    ]
    unprojected[0] = unprojected[0][[left_index or 0]]
    unprojected[-1] = unprojected[-1][:, [right_index or 0]]
    unprojected = permute_operator_sites(unprojected, layout.positions, layout.parities)
    levels = unprojected[0].shape[2]
    if isinstance(forbid, Model):  # Its site may be a unit cell of TeNPy's lattice.
        levels = forbid.levels
        unprojected = _merge_sites(unprojected, levels)
    if any(tensor.shape[2] != levels for tensor in unprojected) or not 2 <= levels <= limits.MAX_LEVELS:
        raise InputError(f"all sites need the same number of levels, from 2 to {limits.MAX_LEVELS}")
    if isinstance(forbid, Model):
        constraint_model = forbid
    else:
        constraint_model = parse_model({"levels": levels, "forbid": forbid, "bulk": "Id[j]"})
    automaton = build_bond_automaton(constraint_model, len(unprojected), boundary)
    operator = project_onto_constraint(unprojected, automaton)
    conjugate = project_onto_constraint([tensor.conj().swapaxes(2, 3) for tensor in unprojected], automaton)
    if plus_conjugate:
        operator = add_mpos(operator, conjugate)
    elif not are_operators_equal(operator, conjugate):
        raise InputError("the MPO is not Hermitian")
    if forbid and not isinstance(forbid, Model):
        check_constraint_keeps_dynamics(MPO.from_unconstrained_tensors(unprojected), operator)
    return compress_mpo(operator)
