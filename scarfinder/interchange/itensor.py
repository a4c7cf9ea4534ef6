"""ITensor's HDF5 files. Its arrays are column-major, its numbering starts at 1, and spins run up to down."""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.basis_order import (
    LEVEL_ORDER,
    UP_DOWN_ORDER,
    SiteKind,
    build_electron_map,
    convert_level_order,
    resolve_electron_basis,
)
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hdf5 import Hdf5Node, encode_hdf5
from scarfinder.interchange.validation import build_validated_state, check_length, iter_standard_tensors
from scarfinder.model.model import Model
from scarfinder.tensors.mps import MPS

_SPIN_TAG_PATTERN = re.compile(r"S=[0-9½/.]+|SpinHalf|SpinOne")
_BOSON_SITE_TAGS = {"Qudit", "Boson"}
_NUMBERED_SITE_TAGS = _BOSON_SITE_TAGS | {"Fermion", "Z3"}
_ELECTRON_SITE_TAGS = {"Electron", "Elec", "tJ"}  # The C++ library writes "Elec".


@dataclass(frozen=True)
class _ITensorIndex:
    """An ITensor index. Two tensors are contracted over the indices that they share."""

    identifier: int
    size: int
    tags: str
    primes: int = 0


def is_itensor_state(node: Hdf5Node) -> bool:
    """Return whether `node` is the group of an ITensor MPS."""
    return node.get_attribute("type") == "MPS" and "MPS[1]" in node.list_keys()


def _read_index(node: Hdf5Node) -> _ITensorIndex:
    """Return the index that the group `node` stores."""
    identifier, size, primes = (int(node[key].read_value()) for key in ("id", "dim", "plev"))
    return _ITensorIndex(identifier, size, str(node["tags"]["tags"].read_value()), primes)


def _read_entries(node: Hdf5Node) -> np.ndarray:
    """Return a storage dataset as a flat array. The C++ library interleaves real and imaginary parts."""
    values = np.ravel(node.read_value())
    is_interleaved = node.get_attribute("__complex__") is not None
    return values[0::2] + 1j * values[1::2] if is_interleaved else values


def _read_block_sparse(storage: Hdf5Node, indices: list[Hdf5Node]) -> np.ndarray:
    """Return a block-sparse `storage` as a dense array with one axis for each of the groups `indices`.

    Each row of the dataset "offsets" has a block's 1-based number on every axis, then the start of its
    entries.
    """
    entries = _read_entries(storage["data"])
    edges = [np.cumsum([0, *index["space"]["dims"].read_value()]) for index in indices]
    dense = storage.allocate_zeros([int(edge[-1]) for edge in edges], entries.dtype)
    for *block_numbers, start in np.reshape(storage["offsets"].read_value(), (-1, len(edges) + 1)):
        block = dense[
            tuple(slice(edge[k - 1], edge[k]) for edge, k in zip(edges, block_numbers, strict=True))
        ]
        block[...] = entries[start : start + block.size].reshape(block.shape, order="F")
    return dense


def _list_index_groups(tensor: Hdf5Node) -> list[Hdf5Node]:
    """Return the group of each index of the ITensor stored in `tensor`."""
    index_count = int(tensor["inds"]["length"].read_value())
    return [tensor["inds"][f"index_{k + 1}"] for k in range(index_count)]


def _list_tensor_groups(node: Hdf5Node) -> list[Hdf5Node]:
    """Return the group of each site tensor of the MPS stored in `node`."""
    length = check_length(int(node["length"].read_value()))
    return [node[f"MPS[{site + 1}]"] for site in range(length)]


def _read_tensor(node: Hdf5Node) -> tuple[list[_ITensorIndex], np.ndarray]:
    """Return the indices and the dense array of the ITensor stored in `node`."""
    legs = _list_index_groups(node)
    indices = [_read_index(leg) for leg in legs]
    storage = node["store" if node.has_hard_link("store") else "storage"]
    kind = str(storage.get_attribute("type"))
    if kind.startswith("Dense{"):
        return indices, _read_entries(storage["data"]).reshape([index.size for index in indices], order="F")
    if kind.startswith("BlockSparse{"):
        return indices, _read_block_sparse(storage, legs)
    raise InputError(
        f"the storage {quote_value(kind)} is neither dense nor block-sparse", place=quote_value(node.name)
    )


def _build_level_map(site: _ITensorIndex, order: str | None, model: Model | None) -> np.ndarray:
    """Return the (levels, site.size) matrix that takes amplitudes from ITensor's basis to level order.

    `order` is that of ITensor's basis. If it is None, the tags of `site` determine it, or InputError is
    raised. `model` gives the order of an electron's parts.
    """
    tags, identity = set(site.tags.split(",")), np.eye(site.size)
    if order:
        return convert_level_order(MPS((identity[None],)), order).tensors[0][0]
    if tags & _ELECTRON_SITE_TAGS and site.size in (3, 4):
        basis = resolve_electron_basis(None, model if model and model.has_fermions else None)
        return build_electron_map(basis, site.size)
    if any(map(_SPIN_TAG_PATTERN.fullmatch, tags)):
        return identity[::-1]
    if tags & _NUMBERED_SITE_TAGS:
        return identity
    raise InputError(
        f"the site tags {quote_value(site.tags)} do not say whether ITensor's first state is the lowest "
        f"level or the highest; give --order {LEVEL_ORDER} or {UP_DOWN_ORDER}"
    )


def read_itensor_state(node: Hdf5Node, order: str | None, model: Model | None) -> MPS:
    """Read the MPS in `node`. `order` overrides the site tags; `model` orders an electron's parts."""
    sites = [_read_tensor(group) for group in _list_tensor_groups(node)]
    tensors, physical = [], []
    for site, (unshared_indices, tensor) in enumerate(iter_standard_tensors(sites)):
        physical += [index for index in unshared_indices if index.size > 1]
        if len(physical) != site + 1:
            raise InputError(f"tensor {site + 1} does not have exactly one site index")
        tensors.append(_build_level_map(physical[site], order, model) @ tensor)
    return build_validated_state(tensors)


def read_itensor_site_kinds(node: Hdf5Node) -> set[SiteKind]:
    """Return the kinds of site that the index tags of the MPS in `node` name. A Qubit counts as a spin."""
    kinds = set()
    for tensor in _list_tensor_groups(node):
        tags = {tag for group in _list_index_groups(tensor) for tag in _read_index(group).tags.split(",")}
        if "Qubit" in tags or any(map(_SPIN_TAG_PATTERN.fullmatch, tags)):
            kinds.add(SiteKind.SPIN)
        else:
            kinds.add(SiteKind.BOSON if tags & _BOSON_SITE_TAGS else SiteKind.OTHER)
    return kinds


def _encode_string(text: str) -> np.ndarray:
    """Return `text` as a fixed-length HDF5 string, as Julia writes one."""
    raw = text.encode()
    return np.array(raw, dtype=import_optional("h5py", "itensor").string_dtype("utf-8", len(raw)))


def _create_group(parent: Any, name: str, kind: str) -> Any:
    """Create the group `name` in `parent`, with ITensor's attributes for the type `kind`."""
    group = parent.create_group(name)
    group.attrs["type"] = _encode_string(kind)
    group.attrs["version"] = np.int64(1)
    return group


def _write_tensor(group: Any, indices: list[_ITensorIndex], array: np.ndarray) -> None:
    """Write `array`, with one axis for each of `indices`, to `group` as a dense ITensor."""
    legs = _create_group(group, "inds", "IndexSet")
    legs["length"] = np.int64(len(indices))
    for number, index in enumerate(indices, start=1):
        leg = _create_group(legs, f"index_{number}", "Index")
        leg.attrs["space_type"] = _encode_string("Int")
        leg["id"] = np.uint64(index.identifier)
        leg["dim"], leg["dir"], leg["plev"] = np.array([index.size, 0, index.primes], dtype=np.int64)
        _create_group(leg, "tags", "TagSet")["tags"] = _encode_string(index.tags)
    kind = "ComplexF64" if np.iscomplexobj(array) else "Float64"
    _create_group(group, "storage", f"Dense{{{kind}}}")["data"] = array.ravel(order="F")


def encode_itensor(state: MPS, order: str, metadata: Mapping[str, Any]) -> bytes:
    """Return the bytes of an HDF5 file for ITensor's `read(file, "psi", MPS)`. Its index ids are random.

    Args:
        state: The state, which must be right-orthonormal.
        order: "levels" for Qudit sites, or "up-down" for spin sites.
        metadata: Scalars to store as attributes of the file.
    """
    site_tag = "Qudit" if order == LEVEL_ORDER else f"S={Fraction(state.levels - 1, 2)}"
    links = [
        _ITensorIndex(secrets.randbits(64), size, f"Link,l={n + 1}")
        for n, size in enumerate(state.bond_dimensions)
    ]

    def write_contents(file: Any) -> None:
        file.attrs.update(metadata)
        psi = _create_group(file, "psi", "MPS")
        psi["length"], psi["llim"], psi["rlim"] = np.array([state.length, 0, 2], dtype=np.int64)
        for n, tensor in enumerate(convert_level_order(state, order).tensors):
            site = _ITensorIndex(secrets.randbits(64), state.levels, f"{site_tag},Site,n={n + 1}")
            indices = [*links[max(n - 1, 0) : n], site, *links[n : n + 1]]
            _write_tensor(_create_group(psi, f"MPS[{n + 1}]", "ITensor"), indices, tensor)

    return encode_hdf5(write_contents)
