"""QuSpin's bases: the sites that one describes, its vectors as states, and a basis for a model's chain."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from scarfinder.errors import InputError
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hamiltonians.factors import add_part_prefixes, build_raising_matrix
from scarfinder.interchange.validation import to_finite_array
from scarfinder.model import limits
from scarfinder.model.basis import enumerate_basis
from scarfinder.model.model import Model
from scarfinder.model.site import Part, Site
from scarfinder.model.terms import format_factor
from scarfinder.tensors.mps import MPS


def list_tensor_factors(basis: Any) -> list[Any]:
    """Return the factors of a `tensor_basis` from left to right, or `basis` alone."""
    if not hasattr(basis, "basis_left"):
        return [basis]
    return list_tensor_factors(basis.basis_left) + list_tensor_factors(basis.basis_right)


def get_parts_and_length(basis: Any) -> tuple[tuple[Part, ...], int]:
    """Return the parts of a site of `basis`, and the number of sites.

    A site of a `tensor_basis` has the parts of all its factors.
    """
    if len(factors := list_tensor_factors(basis)) > 1:
        groups, lengths = zip(*map(get_parts_and_length, factors), strict=True)
        if len(set(lengths)) > 1:
            raise InputError(f"the factors of a tensor_basis must have equal lengths, not {lengths}")
        return tuple(part for group in add_part_prefixes(groups) for part in group), lengths[0]
    names = " ".join(kind.__name__ for kind in type(basis).__mro__ if kind.__module__.startswith("quspin."))
    if "spinful_fermion" in names:
        return (Part("up", "fermion", 2), Part("dn", "fermion", 2)), basis.N // 2
    for kind in ("fermion", "spin", "boson"):
        if f"{kind}_basis" in names:
            return (Part("", kind, int(basis.sps)),), basis.N
    raise InputError(f"expected a QuSpin basis of spins, bosons or fermions, not a {type(basis).__name__}")


def list_basis_constraints(basis: Any) -> list[str]:
    """Return the `forbid` entries that express `double_occupancy=False` in `basis`."""
    if len(factors := list_tensor_factors(basis)) > 1:
        groups = add_part_prefixes([get_parts_and_length(factor)[0] for factor in factors])
        return [
            " * ".join(format_factor("N", 0, part.name) for part in parts)
            for factor, parts in zip(factors, groups, strict=True)
            if list_basis_constraints(factor)
        ]
    if len(get_parts_and_length(basis)[0]) == 1:
        return []
    # The general and the 1d bases store this option in different attributes.
    allowed = basis._double_occupancy if hasattr(basis, "_double_occupancy") else basis._pars[4]
    return [] if allowed else ["3"]


def build_quspin_basis(model: Model, length: int, boundary: str) -> Any:
    """Return a QuSpin basis of the allowed configurations of `model` on `length` sites with `boundary`.

    Each part of each site is one QuSpin site. The basis is a built-in one if there is no constraint and all
    parts are alike, and a `user_basis` otherwise.
    """
    bases, parts = import_optional("quspin.basis", "quspin"), model.site.parts
    mode_count, part = length * len(parts), parts[0]
    configurations = enumerate_basis(model, length, boundary)  # This also rejects a chain that is too long.
    if not model.forbid and len({other.text for other in parts}) == 1:
        if part.kind == "fermion":
            return bases.spinless_fermion_basis_general(mode_count)
        if part.kind == "boson":
            return bases.boson_basis_general(mode_count, sps=part.levels)
        return bases.spin_basis_general(mode_count, S=str(part.spin), pauli=0)
    base = max(other.levels for other in parts)
    if base**mode_count >= 2**63:
        raise InputError(f"QuSpin keeps a configuration in 64 bits, which {length} sites do not fit")
    digits = np.array([model.site.get_part_levels(level) for level in range(model.levels)])[configurations]
    states = (digits.reshape(-1, mode_count) @ base ** np.arange(mode_count)[::-1]).astype(np.uint64)
    squared_elements = [
        np.append(np.diagonal(build_raising_matrix(other), -1) ** 2, [0] * (base - other.levels + 1))
        for other in parts
    ]
    table = [
        base,
        len(parts),
        *(other.kind == "fermion" for other in parts),
        *np.rint(squared_elements).ravel(),
    ]
    apply_ladder, get_next_state = _compile_user_basis_functions()
    return import_optional("quspin.basis.user", "quspin").user_basis(
        np.uint64,
        mode_count,
        {"op": apply_ladder, "op_args": np.array(table, dtype=np.uint64)},
        sps=base,
        allowed_ops=set("+-"),
        pcon_dict={
            "Np": (),
            "next_state": get_next_state,
            "next_state_args": np.append(states, states[-1]),
            "get_Ns_pcon": lambda *_: len(states),
            "get_s0_pcon": lambda *_: states[0],
        },
    )


@cache
def _compile_user_basis_functions() -> tuple[Any, Any]:
    """Return the two C callbacks of a `user_basis`: its operator function and its state iterator."""
    import numba

    user = import_optional("quspin.basis.user", "quspin")

    @numba.cfunc(user.op_sig_64)
    def apply_ladder(pointer: Any, character: int, mode: int, mode_count: int, table: Any) -> int:
        """Apply "+" or "-" to `mode` of the state in `pointer`, with its Jordan-Wigner sign.

        `table` contains the base of the digits, the part count, a fermion flag per part, and |<k+1|+|k>|² per
        part.
        """
        result = numba.carray(pointer, 1)[0]
        base, part_count, state = np.int64(table[0]), np.int64(table[1]), np.int64(result.state)
        digit_weight = base ** (mode_count - 1 - mode)
        step = 1 if character == 43 else -1  # 43 is ord("+").
        lower = state // digit_weight % base + min(step, 0)
        squared_element = table[2 + part_count + mode % part_count * base + lower] if lower >= 0 else 0
        result.matrix_ele *= np.sqrt(squared_element)
        if squared_element:
            result.state = np.uint64(state + step * digit_weight)
            for other in range(mode if table[2 + mode % part_count] else 0):
                if table[2 + other % part_count] and state // base ** (mode_count - 1 - other) % base:
                    result.matrix_ele *= -1
        return 0

    @numba.cfunc(user.next_state_sig_64)
    def get_next_state(state: int, counter: int, mode_count: int, states: Any) -> int:
        return states[counter + 1]

    return apply_ladder, get_next_state


def _expand_sector(basis: Any) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Return the configurations that the states of `basis` are sums of, and the matrix of their amplitudes.

    No dense array has the dimension of the full Hilbert space.

    Returns:
        The occupation of each QuSpin site, shape (configuration, basis.N), and a sparse isometry of shape
        (configuration, basis.Ns). Its signs are those of creation operators in ascending order of QuSpin's
        sites.
    """
    bases = import_optional("quspin.basis", "quspin")
    is_symmetric = any(value is not None for key, value in basis.blocks.items() if key not in ("a", "pauli"))
    if not is_symmetric:
        states = basis.states
        if states.dtype.kind not in "iu":
            states = np.array([bases.basis_int_to_python_int(state) for state in states], dtype=object)
        projector = scipy.sparse.eye_array(basis.Ns, format="csr")
    else:
        dimension = int(basis.sps) ** basis.N
        if dimension >= 2**63 or (dimension == 2**32 and "_1d" in type(basis).__name__):
            raise InputError(
                f"QuSpin cannot expand a symmetry sector of {basis.N} sites in this kind of basis"
            )
        entries = basis.get_proj(np.complex128).tocoo()
        states, rows = np.unique(dimension - 1 - entries.row.astype(np.int64), return_inverse=True)
        projector = scipy.sparse.csr_array((entries.data, (rows, entries.col)), shape=(len(states), basis.Ns))
    base = int(basis.sps)
    digits = np.empty((len(states), basis.N), dtype=np.int8)
    for mode in reversed(range(basis.N)):
        states, digits[:, mode] = states // base, states % base
    if isinstance(basis, (bases.spinless_fermion_basis_1d, bases.spinless_fermion_basis_general)):
        signs = (-1.0) ** (digits.sum(axis=1) // 2)  # QuSpin's creation operators are in descending order.
        projector = scipy.sparse.diags_array(signs) @ projector
    return digits, projector


def _interleave_parts(digits: np.ndarray, parts: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
    """Reorder `digits` from shape (configuration, part * site) to (configuration, site, part).

    Returns:
        The reordered digits, and the fermion sign of the reordering for each configuration.
    """
    digits = digits.reshape(len(digits), len(parts), -1).swapaxes(1, 2)
    fermions = digits * np.array([part.kind == "fermion" for part in parts])
    # Each fermion moves past those of earlier parts on later sites.
    earlier_parts = fermions.cumsum(axis=2) - fermions
    on_later_sites = earlier_parts.sum(axis=1, keepdims=True) - earlier_parts.cumsum(axis=1)
    return digits, (-1.0) ** (fermions * on_later_sites).sum(axis=(1, 2))


def from_quspin(vector: np.ndarray, basis: Any) -> MPS:
    """Convert `vector`, the amplitudes in the QuSpin `basis` of any symmetry sector, to an MPS.

    A spinful basis, a `tensor_basis` and the basis of `model_to_quspin` give sites with several parts.
    """
    if not isinstance(getattr(basis, "Ns", None), Integral):
        raise InputError(f"expected a QuSpin basis, not a {type(basis).__name__}")
    amplitudes = to_finite_array(vector).ravel()
    if len(amplitudes) != basis.Ns or not amplitudes.any():
        raise InputError(f"expected a nonzero vector of the basis's {basis.Ns} amplitudes")
    is_site_major = hasattr(basis, "scarfinder_parts") or "user_basis" in type(basis).__name__
    if is_site_major:
        parts = getattr(basis, "scarfinder_parts", (Part("", "levels", int(basis.sps)),))
    else:
        parts = get_parts_and_length(basis)[0]
    if (levels := Site(parts).levels) > limits.MAX_LEVELS:
        raise InputError(f"a site has {levels} levels, above the limit of {limits.MAX_LEVELS}")
    digit_tables, projectors = zip(*map(_expand_sector, list_tensor_factors(basis)), strict=True)
    for projector in projectors:  # Each step expands the leading factor and makes it the last.
        amplitudes = (projector @ amplitudes.reshape(projector.shape[1], -1)).T
    amplitudes = amplitudes.reshape([len(table) for table in digit_tables])
    rows = np.nonzero(amplitudes)
    digits = np.hstack([table[row] for table, row in zip(digit_tables, rows, strict=True)])
    amplitudes = amplitudes[rows]
    if is_site_major:
        digits = digits.reshape(len(digits), -1, len(parts))
    else:
        digits, signs = _interleave_parts(digits, parts)
        amplitudes = amplitudes * signs
    configurations = np.ravel_multi_index(tuple(np.moveaxis(digits, 2, 0)), [part.levels for part in parts])
    return MPS.from_amplitudes(configurations.astype(np.int8), to_finite_array(amplitudes), levels)
