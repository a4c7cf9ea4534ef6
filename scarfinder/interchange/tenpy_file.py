"""TeNPy's HDF5 files. They are read with h5py alone, because TeNPy's loader calls whatever a file names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.basis_order import LEVEL_ORDER, ElectronBasis, SiteKind, resolve_electron_basis
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hdf5 import Hdf5Node, encode_hdf5, iter_matching_nodes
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
from scarfinder.interchange.tenpy_objects import build_tenpy_state
from scarfinder.interchange.validation import check_length
from scarfinder.model.model import Model
from scarfinder.tensors.mpo import MPO
from scarfinder.tensors.mps import MPS

_SITE_KINDS = {"SpinHalfSite": SiteKind.SPIN, "SpinSite": SiteKind.SPIN, "BosonSite": SiteKind.BOSON}


def is_tenpy_state(node: Hdf5Node) -> bool:
    """Return whether `node` is the group of a TeNPy MPS."""
    return node.get_attribute("class") == "MPS" and str(node.get_attribute("module")).startswith("tenpy")


def is_tenpy_operator(node: Hdf5Node) -> bool:
    """Return whether `node` is the group of a TeNPy MPO."""
    return node.get_attribute("class") == "MPO" and str(node.get_attribute("module")).startswith("tenpy")


def _is_lattice(node: Hdf5Node) -> bool:
    return "order_for_MPS" in node.list_keys()


def _list_items(node: Hdf5Node) -> list[Hdf5Node]:
    """Return the elements of a list that TeNPy stored as a group with the keys "0", "1", ...."""
    return [node[str(number)] for number in range(len(node.list_keys()))]


def _read_value(node: Hdf5Node) -> Any:
    """Return the None, scalar, array or nested list in `node`.

    TeNPy before 1.1.1 saves some lists as one array. A TeNPy Array occurs as the matrix on a bond.
    """
    if node.get_attribute("type") == "None":
        return None
    if node.get_attribute("class") == "Array":
        return _read_dense_array(node, BOND_LEGS)
    return [_read_value(item) for item in _list_items(node)] if node.list_keys() else node.read_value()


def _read_block_edges(leg: Hdf5Node) -> np.ndarray:
    """Return the boundaries of the charge blocks of a stored LegCharge, from 0 to its dimension."""
    if leg.get_attribute("format") == "compact":
        table = leg["blockcharges"].read_value()
        return np.append(table[:, 0], table[-1, 1])
    return leg["slices"].read_value()


def _read_dense_array(array: Hdf5Node, legs: Sequence[str]) -> np.ndarray:
    """Return the stored TeNPy Array `array` as a NumPy array with the axes `legs`."""
    labels = [label.read_value() for label in _list_items(array["labels"])]
    check_legs(labels, legs)
    edges = [_read_block_edges(leg) for leg in _list_items(array["legs"])]
    blocks = [block.read_value() for block in _list_items(array["blocks"])]
    dense = array.allocate_zeros(
        [int(edge[-1]) for edge in edges], np.result_type(float, *{block.dtype for block in blocks})
    )
    for block_indices, block in zip(array["block_inds"].read_value(), blocks, strict=True):
        slices = tuple(slice(edge[k], edge[k + 1]) for edge, k in zip(edges, block_indices, strict=True))
        dense[slices] = block
    return dense.transpose([labels.index(leg) for leg in legs])


def _read_site_basis(site: Hdf5Node) -> SiteBasis:
    """Return the basis of the TeNPy Site stored in `site`, including that of a GroupedSite's subsites."""
    labels = site["state_labels"]
    indices = {key: labels[key].read_value() for key in labels.list_keys()}
    subsites = []
    if "n_sites" in site.list_keys():  # A GroupedSite.
        subsites = list(
            zip(_read_value(site["labels"]), map(_read_site_basis, _list_items(site["sites"])), strict=True)
        )
    return SiteBasis(indices, site["perm"].read_value(), site["JW_exponent"].read_value(), subsites)


def _has_model_parameters(node: Hdf5Node) -> bool:
    return "model_params" in node.list_keys()


def _build_lattice_order(parameters: Hdf5Node, length: int) -> np.ndarray:
    """Return the lattice position (cell x, index u in the cell) of each MPS site, shape (`length`, 2).

    `parameters` is a simulation's `model_params`. An order that is not folded gives the rows (site, 0), and
    one that cannot be reconstructed raises InputError.
    """
    keys = [key for key in parameters.list_keys() if parameters[key].get_attribute("type") != "None"]
    order = _read_value(parameters["order"]) if "order" in keys else "default"
    cell_count = int(parameters["L"].read_value()) if "L" in keys else length
    is_one_dimensional = "L" in keys or not {"Lx", "Ly"} & set(keys)
    is_chain_order = cell_count == length and order in ("snake", "Fstyle", "snakeCstyle", "snakeFstyle")
    if order in ("default", "Cstyle") or is_chain_order or not is_one_dimensional:
        return np.array([(x, 0) for x in range(length)])
    if order != "folded" or "L" not in keys or length % cell_count or "irregular_remove" in keys:
        raise InputError(
            f"the lattice with order {quote_value(order)} cannot be rebuilt from its parameters; "
            "save the state together with its model, or pass both to from_tenpy",
            place=quote_value(parameters.name),
        )
    cells = [cell_count - 1 - k // 2 if k % 2 else k // 2 for k in range(cell_count)]
    return np.array([(x, u) for x in cells for u in range(length // cell_count)])


def _read_lattice_order(node: Hdf5Node, length: int) -> np.ndarray | None:
    """Return the lattice position of each of `length` MPS sites, or None if the file of `node` lacks them.

    The rows come from a saved lattice, or else from a simulation's `model_params`. In one dimension each is
    (cell x, index u in the cell). InputError is raised if several lattices disagree.
    """
    file = node.item.file
    orders = [lattice["order_for_MPS"].read_value() for lattice, _ in iter_matching_nodes(file, _is_lattice)]
    orders = [order for order in orders if len(order) == length] or [
        _build_lattice_order(group["model_params"], length)
        for group, _ in iter_matching_nodes(file, _has_model_parameters)
    ]
    if any(not np.array_equal(order, orders[0]) for order in orders):
        raise InputError("its lattices order the sites differently; save the state with one model")
    return orders[0] if orders else None


def _read_chain(
    node: Hdf5Node, legs: Sequence[str], electrons: ElectronBasis | None
) -> tuple[list[np.ndarray], SiteLayout]:
    """Return the tensors, with the axes `legs`, and the site layout of the finite MPS or MPO in `node`."""
    check_finite(node["boundary_condition"].read_value())
    check_not_grouped(node.get_attribute("grouped") or 1)
    check_length(len(node["tensors"].list_keys()))
    sites = [_read_site_basis(site) for site in _list_items(node["sites"])]
    layout = SiteLayout.from_sites(sites, _read_lattice_order(node, len(sites)), electrons)
    return [_read_dense_array(tensor, legs) for tensor in _list_items(node["tensors"])], layout


def read_tenpy_state(node: Hdf5Node, order: str | None, model: Model | None) -> MPS:
    """Read the MPS in `node`, in the model's order of levels and sites.

    `order` must be None, or "levels" to keep TeNPy's numbering of an electron site. If it is None, `model`
    gives the order of an electron's parts.
    """
    if order and not (order == LEVEL_ORDER and _read_site_basis(node["sites"]["0"]).is_electron):
        raise InputError("TeNPy's sites name their states, so no order can be given")
    tensors, layout = _read_chain(node, STATE_LEGS, resolve_electron_basis("tenpy" if order else None, model))
    tensors[0] = tensors[0] * node.get_attribute("norm")
    return assemble_state(
        tensors, layout, list(_read_value(node["canonical_form"])), _read_value(node["singular_values"])
    )


def read_tenpy_site_kinds(node: Hdf5Node) -> set[SiteKind]:
    """Return the kinds of site of the MPS in `node`, from the names of their classes."""
    class_names = {site.get_attribute("class") for site in _list_items(node["sites"])}
    return {_SITE_KINDS.get(name, SiteKind.OTHER) for name in class_names}


def read_tenpy_operator(node: Hdf5Node, forbid: Sequence[str], boundary: str, electrons: str | None) -> MPO:
    """Read the MPO in `node`. The other arguments are those of `from_tenpy_mpo`."""
    tensors, layout = _read_chain(node, OPERATOR_LEGS, resolve_electron_basis(electrons))
    end_indices = _read_value(node["index_identity_left"])[0], _read_value(node["index_identity_right"])[-1]
    return assemble_operator(
        tensors, layout, end_indices, bool(node.get_attribute("explicit_plus_hc")), forbid, boundary
    )


def encode_tenpy(state: MPS, site: Any, metadata: Mapping[str, Any], model: Model | None) -> bytes:
    """Return a TeNPy HDF5 file with `metadata`, and as "psi" the `state` on copies of `site`.

    `model` gives the order of an electron's parts.
    """
    data = {
        "version": 1,
        **metadata,
        "psi": build_tenpy_state(state, site, resolve_electron_basis("parts", model)),
    }
    return encode_hdf5(lambda file: import_optional("tenpy.tools.hdf5_io", "tenpy").save_to_hdf5(file, data))
