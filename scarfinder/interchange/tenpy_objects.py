"""States to and from TeNPy's objects, and operators from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.basis_order import (
    LEVEL_ORDER,
    UP_DOWN_ORDER,
    ElectronBasis,
    permute_state_sites,
    resolve_electron_basis,
)
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.tenpy_layout import (
    BOND_LEGS,
    OPERATOR_LEGS,
    STATE_LEGS,
    SiteBasis,
    SiteLayout,
    assemble_operator,
    assemble_state,
    check_finite,
    check_legs,
    check_not_grouped,
)
from scarfinder.model.model import Model
from scarfinder.tensors.linalg import compute_svd
from scarfinder.tensors.mpo import MPO
from scarfinder.tensors.mps import MPS
from scarfinder.tensors.numeric import get_parity_signs
from scarfinder.tolerances import CONTRACTION_EQUALITY_TOLERANCE, IMPORTED_ZERO_TOLERANCE


def _extract_site_basis(site: Any) -> SiteBasis:
    """Return the basis of the TeNPy `site`, including that of a GroupedSite's subsites."""
    subsites = (
        zip(site.labels, map(_extract_site_basis, site.sites), strict=True)
        if hasattr(site, "n_sites")
        else ()
    )
    return SiteBasis(site.state_labels, site.perm, site.JW_exponent, list(subsites))


def build_site_layout(
    sites: Sequence[Any], owner: Any = None, electrons: ElectronBasis | None = ElectronBasis.UP_FIRST
) -> SiteLayout:
    """Return the layout of the TeNPy `sites`. `owner`, a TeNPy model or lattice, supplies their positions."""
    order = getattr(getattr(owner, "lat", owner), "order", None)
    return SiteLayout.from_sites(list(map(_extract_site_basis, sites)), order, electrons)


def _to_dense_array(tensor: Any, legs: Sequence[str]) -> np.ndarray:
    """Return the TeNPy Array `tensor` as a NumPy array with the axes `legs`."""
    check_legs(tensor.get_leg_labels(), legs)
    return tensor.transpose(list(legs)).to_ndarray()


def create_default_site(levels: int, order: str = UP_DOWN_ORDER, conserve: str | None = None) -> Any:
    """Return a TeNPy site with `levels` states and the charge `conserve`.

    It is a boson for order="levels", and a spin for order="up-down".
    """
    site_classes = import_optional("tenpy.networks.site", "tenpy")
    allowed = ("N" if order == LEVEL_ORDER else "Sz", "parity", "None")
    if str(conserve) not in allowed:
        raise InputError(f"these sites conserve one of {', '.join(allowed)}, not {quote_value(conserve)}")
    if order == LEVEL_ORDER:
        return site_classes.BosonSite(levels - 1, str(conserve))
    if levels == 2:
        return site_classes.SpinHalfSite(str(conserve))
    return site_classes.SpinSite((levels - 1) / 2, str(conserve))


def create_model_site(model: Model, conserve: str | None = None) -> Any:
    """Return the TeNPy site for `model` that conserves the charge `conserve`.

    One or two fermions give a FermionSite or a SpinHalfFermionSite, and only these accept a charge. A model
    without fermions gives a spin or a boson site, and any other a generic Site with numbered states.
    """
    site_classes, parts = import_optional("tenpy.networks.site", "tenpy"), model.site.parts
    if [part.kind for part in parts] in (["fermion"], ["fermion"] * 2) and conserve in (None, "N", "parity"):
        return (
            site_classes.FermionSite(conserve)
            if len(parts) == 1
            else site_classes.SpinHalfFermionSite(conserve, None)
        )
    if conserve:
        raise InputError(f"these sites cannot conserve {quote_value(conserve)}")
    if not model.has_fermions:
        return create_default_site(model.levels, UP_DOWN_ORDER if model.spin else LEVEL_ORDER)
    leg = import_optional("tenpy.linalg.np_conserved", "tenpy").LegCharge.from_trivial(model.levels)
    return site_classes.Site(
        leg, list(map(str, range(model.levels))), JW=np.diag(1.0 * get_parity_signs(model))
    )


def _resolve_sites(sites: Any, state: MPS) -> list[Any]:
    """Return one TeNPy site per MPS site, from any form of the argument `sites` of `to_tenpy`."""
    if sites is None:
        sites = create_default_site(state.levels)
    if hasattr(lattice := getattr(sites, "lat", sites), "mps_sites"):
        sites = lattice.mps_sites()
    return [sites] * state.length if hasattr(sites, "leg") else list(getattr(sites, "sites", sites))


def _fix_charge_gauge(state: MPS, sites: Sequence[Any]) -> list[np.ndarray]:
    """Return the (left, physical, right) tensors of `state`, gauged so that each bond index has one charge.

    `state` must already be in the basis of the TeNPy `sites`. The result is normalised.

    Raises:
        InputError: If the state has no definite value of a charge that `sites` conserve.
    """
    charges = np.zeros((1, sites[0].leg.chinfo.qnumber), dtype=np.int64)
    remainder, tensors = np.ones((1, 1)), []
    for site, tensor in zip(sites, state.compress().tensors, strict=True):
        merged = np.tensordot(remainder, tensor, 1).reshape(-1, tensor.shape[2])
        total_charges = (charges[:, None] + site.leg.qconj * site.leg.to_qflat()).reshape(len(merged), -1)
        total_charges = site.leg.chinfo.make_valid(total_charges)
        columns, labels = [], []
        for charge in sorted(set(map(tuple, total_charges))):
            rows = (total_charges == charge).all(axis=1)
            u, values, _ = compute_svd(merged[rows])
            singular_vectors = u[:, values > IMPORTED_ZERO_TOLERANCE]
            columns.append(np.zeros((len(merged), singular_vectors.shape[1]), merged.dtype))
            columns[-1][rows] = singular_vectors
            labels += [charge] * singular_vectors.shape[1]
        isometry = np.hstack(columns)
        tensors.append(isometry.reshape(len(remainder), site.dim, -1))
        remainder, charges = isometry.conj().T @ merged, np.array(labels, dtype=np.int64)
    weights = np.abs(remainder[:, 0])
    if np.sort(weights)[:-1].sum() > CONTRACTION_EQUALITY_TOLERANCE:
        names = ", ".join(sites[0].leg.chinfo.names)
        raise InputError(f"the state has no definite {names}; use sites with conserve=None")
    dominant_index = int(weights.argmax())
    tensors[-1] = tensors[-1][:, :, [dominant_index]] * remainder[dominant_index, 0]
    return tensors


def to_tenpy(state: MPS, sites: Any = None, *, electrons: str | None = None) -> Any:
    """Return `state` as a normalised TeNPy MPS.

    Args:
        state: The state to convert.
        sites: One Site, a list of them, or a TeNPy model, lattice or MPO. The site order of a model or
            lattice is followed, as on a folded ring. By default, spin sites that conserve nothing.
        electrons: As in `from_tenpy`.
    """
    return build_tenpy_state(state, sites, resolve_electron_basis(electrons))


def build_tenpy_state(state: MPS, owner: Any, electrons: ElectronBasis | None) -> Any:
    """Return `state` as a normalised TeNPy MPS.

    `owner` takes any form of the argument `sites` of `to_tenpy`. `electrons` is the basis of `state` on
    electron sites; None means UP_FIRST, except that a three-level state keeps TeNPy's t-J numbering.
    """
    sites = _resolve_sites(owner, state)
    if electrons is None and state.levels != 3:  # A larger state has the parts up, dn, even on t-J sites.
        electrons = ElectronBasis.UP_FIRST
    layout = build_site_layout(sites, owner, electrons)
    if [len(level_map) for level_map in layout.level_maps] != [state.levels] * state.length:
        raise InputError(f"the state needs {state.length} sites of {state.levels} levels each")
    mps_indices = np.argsort(layout.positions).tolist()
    tensors = permute_state_sites(
        state.normalised().tensors, mps_indices, [layout.parities[i] for i in mps_indices]
    )
    mapped = MPS(
        tuple(level_map.T @ tensor for level_map, tensor in zip(layout.level_maps, tensors, strict=True))
    )
    if abs(mapped.norm() - 1) > CONTRACTION_EQUALITY_TOLERANCE:
        raise InputError("the state has doubly occupied sites, which a SpinHalfHoleSite lacks")
    arrays = [tensor.transpose(1, 0, 2) for tensor in _fix_charge_gauge(mapped, sites)]
    unit_cell_width = getattr(getattr(owner, "lat", owner), "mps_unit_cell_width", None)
    return import_optional("tenpy.networks.mps", "tenpy").MPS.from_Bflat(
        sites,
        arrays,
        permute=False,
        unit_cell_width=unit_cell_width or getattr(owner, "unit_cell_width", len(sites)),
    )


def from_tenpy(state: Any, model: Any = None, *, electrons: str | None = None) -> MPS:
    """Convert a finite TeNPy MPS, in any canonical form and with any conserved charges.

    Args:
        state: The TeNPy MPS.
        model: Its TeNPy model or lattice. A folded ring needs it, since an MPS does not record the order of
            sites.
        electrons: The levels of an electron site: "parts" for empty, down, up, both, as in a model with the
            parts up and dn, or "tenpy" for empty, up, down, both. The default is "parts", but a t-J site
            keeps its three.
    """
    if not isinstance(state, import_optional("tenpy.networks.mps", "tenpy").MPS):
        raise InputError(f"expected a TeNPy MPS, not a {type(state).__name__}")
    check_finite(state.bc)
    check_not_grouped(state.grouped)
    tensors = [_to_dense_array(state.get_B(site, form=None), STATE_LEGS) for site in range(state.L)]
    tensors[0] = tensors[0] * state.norm
    bonds = map(state.get_SL, range(state.L))
    values = [_to_dense_array(bond, BOND_LEGS) if hasattr(bond, "to_ndarray") else bond for bond in bonds]
    layout = build_site_layout(state.sites, model, resolve_electron_basis(electrons))
    return assemble_state(tensors, layout, state.form, values)


def from_tenpy_mpo(
    operator: Any,
    *,
    forbid: Sequence[str] | Model = (),
    boundary: str = "open",
    lattice: Any = None,
    electrons: str | None = None,
) -> MPO:
    """Return Π H Π from a finite TeNPy MPO, or from a TeNPy model that has one.

    Args:
        operator: The MPO or the model.
        forbid: Forbidden patterns as in a model file, or a model that has them.
        boundary: "open", or "ring" to apply the constraint between the last and the first site too.
        lattice: The lattice of a bare MPO, which a folded ring needs.
        electrons: As in `from_tenpy`.
    """
    owner = lattice or operator
    operator = getattr(operator, "H_MPO", operator)
    if not isinstance(operator, import_optional("tenpy.networks.mpo", "tenpy").MPO):
        raise InputError(f"expected a TeNPy MPO or model, not a {type(operator).__name__}")
    check_finite(operator.bc)
    check_not_grouped(operator.grouped)
    tensors = [_to_dense_array(operator.get_W(site), OPERATOR_LEGS) for site in range(operator.L)]
    end_indices = (operator.IdL[0], operator.IdR[-1])
    basis = resolve_electron_basis(electrons, forbid if isinstance(forbid, Model) else None)
    layout = build_site_layout(operator.sites, owner, basis)
    return assemble_operator(tensors, layout, end_indices, operator.explicit_plus_hc, forbid, boundary)


def build_tenpy_mpo(operator: MPO, sites: Sequence[Any], electrons: ElectronBasis | None) -> Any:
    """Return `operator` as a TeNPy MPO on `sites`, which must conserve no charge.

    `electrons` is the basis of `operator` on electron sites.
    """
    maps = build_site_layout(sites, None, electrons).level_maps
    arrays = [
        (level_map.T @ tensor @ level_map).transpose(2, 3, 0, 1)
        for tensor, level_map in zip(operator.tensors, maps, strict=True)
    ]
    unset_indices = [None] * len(sites)
    return import_optional("tenpy.networks.mpo", "tenpy").MPO.from_Wflat(
        sites,
        arrays,
        "finite",
        permute=False,
        IdL=[0, *unset_indices],
        IdR=[*unset_indices, 0],
        unit_cell_width=len(sites),
    )
