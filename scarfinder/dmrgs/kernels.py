"""The compiled sweep. At small χ a step is a few thousand multiplications, far less than NumPy's overhead.

All functions are loops over the allowed blocks, and write into arrays that `compiled_chain.py` allocates:

    transitions[site, m]   = (left label, right label) of the m-th allowed (label, level) of a site
    blocks[site, m, a, b]    the state's block for that transition; sizes[bond, label] gives its extent
    entries[site, k]       = (left index, right index, bra's transition, ket's transition) of an MPO entry,
                             whose value is values[site, k]
    labels[bond, w]        = (bra's label, ket's label) of an MPO index
    counts[site]           = (transitions, entries, MPO indices of the bond to its left)
    environments[bond, w]    the one (bra, ket) block of an MPO index

A two-site step fuses each site with its outer bond (side 0 is the left site, side 1 the right). For each
label p of the middle bond the unknown is then a full matrix of rows[0, p] by rows[1, p], which begins at
starts[p] in the flat vector. buffer[0] is always zero: it gives a sum its type, real or complex.

Indices: p and q are labels, m is a transition, w an MPO index and k a bond index. A `SiteLayout` describes
one of the two sites of a step.

Numba caches the compiled code beside the package or, where that is read-only, in the user's cache directory.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from scarfinder.tolerances import JACOBI_ORTHOGONALITY_TOLERANCE, JACOBI_UNDERFLOW_THRESHOLD

type Array = np.ndarray
type Arrays = tuple[Array, ...]
# One site of a step: (transitions, side, outer bond's sizes, rows of each label, each transition's offset)
type SiteLayout = tuple[Array, int, Array, Array, Array]

_MAX_JACOBI_PASSES = 30
# The kernels do not allocate, so reference counting is off. There is no `fastmath`: with it, freshly
# compiled and cached code round differently, and a seed would not fix the results.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compile_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` for calls from compiled code only, with no cache or Python wrapper of its own."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


def compile_entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call from Python, and cache the code on disk if that is possible."""
    jit = functools.partial(numba.njit, nogil=True, **_OPTIONS)
    try:
        compiled = jit(cache=True)(function)
    except RuntimeError:  # no cache directory is writable
        compiled = jit()(function)

    @functools.wraps(compiled, updated=())
    def call_compiled(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except OSError:  # the disk is full; the code was compiled before the cache write failed
            return compiled(*arguments)

    return call_compiled


@compile_helper
def _compute_squared_modulus(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@compile_helper
def _fuse_indices(layout: SiteLayout) -> None:
    """Compute the fused (outer bond, level) index of one site, and write it to `layout`.

    `rows[p]` becomes the number of fused rows of label p of the middle bond, and `offsets[m]` the first row
    of transition m.
    """
    transitions, side, outer, rows, offsets = layout
    for p in range(len(rows)):
        rows[p] = 0
    for m in range(len(transitions)):
        inner = transitions[m, 1 - side]
        offsets[m] = rows[inner]
        rows[inner] += outer[transitions[m, side]]


@compile_helper
def _copy_blocks(layout: SiteLayout, blocks: Array, inner: Array, factor: Array, to_blocks: bool) -> None:
    """Copy a site's `blocks` to factor[label, inner index, fused row], or back if `to_blocks`.

    `inner` is the size of each label of the middle bond.
    """
    transitions, side, outer, _, offsets = layout
    for m in range(len(transitions)):
        p = transitions[m, 1 - side]
        for k in range(inner[p]):
            for a in range(outer[transitions[m, side]]):
                i, j = (a, k) if side == 0 else (k, a)
                if to_blocks:
                    blocks[m, i, j] = factor[p, k, offsets[m] + a]
                else:
                    factor[p, k, offsets[m] + a] = blocks[m, i, j]


@compile_helper
def _fuse_operator(
    layout: SiteLayout, tensor: Arrays, environment: Array, labels: Array, fused: Array
) -> None:
    """Contract an environment with the MPO tensor of the adjacent site, into `fused`.

    Args:
        layout: The site's layout, after `_fuse_indices`.
        tensor: The site's MPO tensor, as (entries, values).
        environment: The environment of the outer bond, with shape (MPO index, bra, ket).
        labels: The (bra, ket) labels of each MPO index of the middle bond.
        fused: Output. fused[w] is the flattened (bra row, ket row) block of MPO index w.
    """
    transitions, side, outer, rows, offsets = layout
    entries, values = tensor
    for w in range(len(labels)):
        for x in range(rows[labels[w, 0]] * rows[labels[w, 1]]):
            fused[w, x] = 0
    for k in range(len(entries)):
        source, w, bra, ket = entries[k, side], entries[k, 1 - side], entries[k, 2], entries[k, 3]
        width = rows[labels[w, 1]]
        for a in range(outer[transitions[bra, side]]):
            start = (offsets[bra] + a) * width + offsets[ket]
            for b in range(outer[transitions[ket, side]]):
                fused[w, start + b] += values[k] * environment[source, a, b]


@compile_helper
def _contract_environment(
    fused: Array,
    labels: Array,
    rows: Array,
    retained_counts: Array,
    factor: Array,
    environment: Array,
    buffer: Array,
) -> None:
    """Compute the environment of the middle bond: factor† fused[w] factor, for each MPO index w.

    Args:
        fused: The output of `_fuse_operator`.
        labels: The (bra, ket) labels of each MPO index.
        rows: The number of fused rows of each label.
        retained_counts: The number of bond indices of each label.
        factor: The site's isometry, with shape (label, bond index, fused row).
        environment: Output, with shape (MPO index, bra, ket).
        buffer: Scratch space.
    """
    for w in range(len(labels)):
        p, q = labels[w, 0], labels[w, 1]
        for k in range(retained_counts[q]):
            for x in range(rows[p]):
                total = buffer[0] * 0
                for y in range(rows[q]):
                    total += fused[w, x * rows[q] + y] * factor[q, k, y]
                buffer[x + 1] = total
            for j in range(retained_counts[p]):
                total = buffer[0]
                for x in range(rows[p]):
                    total += factor[p, j, x].conjugate() * buffer[x + 1]
                environment[w, j, k] = total


@compile_helper
def _build_effective_matrix(
    left: Array, right: Array, labels: Array, rows: Array, starts: Array, matrix: Array, buffer: Array
) -> None:
    """Write the lower triangle of the effective two-site operator Σ_w left[w] ⊗ right[w] to `matrix`.

    Args:
        left: The output of `_fuse_operator` for the left site.
        right: Its output for the right site.
        labels: The (bra, ket) labels of each MPO index w, sorted.
        rows: The number of fused rows, with shape (side, label).
        starts: The offset of each label's block in the two-site vector, then the total size.
        matrix: Output.
        buffer: Scratch space.
    """
    for i in range(starts[-1]):
        for j in range(i + 1):
            matrix[i, j] = 0
    last = 0
    while last < len(labels):
        first, p, q = last, labels[last, 0], labels[last, 1]
        while last < len(labels) and labels[last, 0] == p and labels[last, 1] == q:
            last += 1
        if q > p:
            continue
        height, width = rows[1, p], rows[1, q]
        for x in range(rows[0, p]):
            for y in range(x + 1 if p == q else rows[0, q]):
                for z in range(height * width):
                    buffer[z + 1] = 0
                for w in range(first, last):
                    weight = left[w, x * rows[0, q] + y]
                    if weight != 0:
                        for z in range(height * width):
                            buffer[z + 1] += weight * right[w, z]
                row_start, column_start = starts[p] + x * height, starts[q] + y * width
                for i in range(height):
                    for j in range(width):
                        matrix[row_start + i, column_start + j] = buffer[i * width + j + 1]


@compile_helper
def _apply_inverse(matrix: Array, size: int, ridge: float, repeat_count: int, vector: Array) -> None:
    """Apply (matrix + ridge)⁻¹ to `vector` in place, `repeat_count` times, by Cholesky factorisation.

    Only the leading `size` rows are used. The lower triangle of `matrix` is overwritten by the factor L of
    L†L, with reciprocals on its diagonal.
    """
    for i in range(size - 1, -1, -1):
        row, k = matrix[i], i + 1
        while k + 3 < size:  # four rows at a time: the loop is bound by its stores
            a, b, c, d = matrix[k], matrix[k + 1], matrix[k + 2], matrix[k + 3]
            wa, wb, wc, wd = a[i].conjugate(), b[i].conjugate(), c[i].conjugate(), d[i].conjugate()
            for j in range(i + 1):
                row[j] -= (wa * a[j] + wb * b[j]) + (wc * c[j] + wd * d[j])
            k += 4
        for other_row in range(k, size):
            weight = matrix[other_row, i].conjugate()
            for j in range(i + 1):
                row[j] -= weight * matrix[other_row, j]
        pivot = row[i].real if row[i].real > 0 else 0.0  # negative only by rounding
        inverse = 1 / np.sqrt(pivot + ridge)
        for j in range(i):
            row[j] *= inverse
        row[i] = inverse
    for _ in range(repeat_count):
        for i in range(size - 1, -1, -1):
            total = vector[i] * matrix[i, i].real
            vector[i] = total
            for j in range(i):
                vector[j] -= matrix[i, j].conjugate() * total
        for i in range(size):
            total = vector[i]
            for j in range(i):
                total -= matrix[i, j] * vector[j]
            vector[i] = total * matrix[i, i].real


@compile_helper
def _orthogonalise_rows(augmented: Array, height: int, width: int) -> None:
    """Rotate the rows of `augmented` = [M | 1] in place until those of M (`height`, `width`) are orthogonal.

    This is a one-sided Jacobi SVD. It stops after at most `_MAX_JACOBI_PASSES` passes, and the accumulated
    rotation is unitary even then.
    """
    for _ in range(_MAX_JACOBI_PASSES):
        rotated = False
        for i in range(height):
            for j in range(i):
                first, second, cross = 0.0, 0.0, augmented[0, 0] * 0
                for y in range(width):
                    first += _compute_squared_modulus(augmented[i, y])
                    second += _compute_squared_modulus(augmented[j, y])
                    cross += augmented[i, y] * augmented[j, y].conjugate()
                if (
                    _compute_squared_modulus(cross)
                    <= JACOBI_ORTHOGONALITY_TOLERANCE * (first + second) ** 2 + JACOBI_UNDERFLOW_THRESHOLD
                ):
                    continue
                rotated = True
                gap = (second - first) / 2
                root = np.sqrt(gap * gap + _compute_squared_modulus(cross))
                tangent = cross * (1 / (gap + root if gap >= 0 else gap - root))
                cosine = 1 / np.sqrt(1 + _compute_squared_modulus(tangent))
                sine = tangent * cosine
                for y in range(width + height):
                    u, v = augmented[i, y], augmented[j, y]
                    augmented[i, y] = cosine * u - sine * v
                    augmented[j, y] = cosine * v + sine.conjugate() * u
        if not rotated:
            break


@compile_helper
def _decompose_blocks(
    vector: Array, starts: Array, rows: Array, side: int, augmented: Array, weights: Array
) -> None:
    """Compute the SVD U S V† of each label's block of the two-site tensor, after normalising the tensor.

    Args:
        vector: The flat two-site tensor, which is not modified.
        starts: The offset of each label's block in `vector`, then the total size.
        rows: The number of fused rows, with shape (side, label).
        side: The site to which U belongs.
        augmented: Output. augmented[p] is [S V† | U†] for label p.
        weights: Output. weights[p] has the squared singular values of label p, unsorted.
    """
    norm = JACOBI_UNDERFLOW_THRESHOLD**4
    for i in range(starts[-1]):
        norm += _compute_squared_modulus(vector[i])
    scale = 1 / np.sqrt(norm)
    for p in range(len(augmented)):
        height, width = rows[side, p], rows[1 - side, p]
        for x in range(height):
            for y in range(width):
                offset = x * width + y if side == 0 else y * height + x
                augmented[p, x, y] = scale * vector[starts[p] + offset]
            for y in range(height):
                augmented[p, x, width + y] = 1.0 if x == y else 0.0
        _orthogonalise_rows(augmented[p], height, width)
        for x in range(height):
            weights[p, x] = 0
            for y in range(width):
                weights[p, x] += _compute_squared_modulus(augmented[p, x, y])


@compile_helper
def _truncate_bond(
    augmented: Array,
    weights: Array,
    rows: Array,
    side: int,
    max_chi: int,
    cutoff: float,
    retained_counts: Array,
    factors: Array,
) -> None:
    """Select the singular vectors to retain: the largest of each label first, then the rest by weight.

    Args:
        augmented: The decompositions from `_decompose_blocks`.
        weights: Their squared singular values. Retained entries are overwritten.
        rows: The number of fused rows, with shape (side, label).
        side: The site that gets the isometry U. The other gets S V†.
        max_chi: The largest number of indices to retain, over all labels.
        cutoff: The smallest weight to retain, except for the first index of a label.
        retained_counts: Output. The number of retained indices of each label.
        factors: Output, with shape (side, label, bond index, fused row).
    """
    for p in range(len(retained_counts)):
        retained_counts[p] = 0
    for _ in range(max_chi):
        best, p, x = cutoff, -1, 0
        for q in range(len(retained_counts)):
            if retained_counts[q] < rows[1 - side, q] and retained_counts[q] < factors.shape[2]:
                for y in range(rows[side, q]):
                    weight = weights[q, y] + (2.0 if retained_counts[q] == 0 else 0.0)
                    if weight > best or (weight == best and p < 0):
                        best, p, x = weight, q, y
        if p < 0:
            break
        width = rows[1 - side, p]
        for y in range(width):
            factors[1 - side, p, retained_counts[p], y] = augmented[p, x, y]
        for y in range(rows[side, p]):
            factors[side, p, retained_counts[p], y] = augmented[p, x, width + y].conjugate()
        weights[p, x] = -9.0  # excludes the retained row from later rounds
        retained_counts[p] += 1


@compile_helper
def _contract_two_sites(factors: Array, rows: Array, middle: Array, starts: Array, vector: Array) -> None:
    """Contract the matrices of two sites over their shared bond, into the flat two-site tensor.

    Args:
        factors: The matrices, with shape (side, label, bond index, fused row).
        rows: The number of fused rows, with shape (side, label).
        middle: The number of indices of each label of the shared bond.
        starts: Output. The offset of each label's block in `vector`, then the total size.
        vector: Output.
    """
    for p in range(len(middle)):
        starts[p + 1] = starts[p] + rows[0, p] * rows[1, p]
        for x in range(rows[0, p]):
            for y in range(rows[1, p]):
                total = factors[0, 0, 0, 0] * 0
                for k in range(middle[p]):
                    total += factors[0, p, k, x] * factors[1, p, k, y]
                vector[starts[p] + x * rows[1, p] + y] = total


@compile_entry_point
def run_half_sweep(operator: Arrays, state: Arrays, workspace: Arrays, settings: tuple[Any, ...]) -> int:
    """Move the orthogonality centre from one end to the other, with inverse iteration at each cut.

    If `repeat_count` is 0, nothing is solved: a rightward pass only orthonormalises the state, and a leftward
    pass truncates it and builds the environments. A leftward pass always leaves <K²>, <K> and <Π> in
    environments[0], where K is the scaled Hamiltonian and Π the projector on the constraint.

    Args:
        operator: The arrays (transitions, entries, values, labels, counts).
        state: The arrays (blocks, sizes, environments), which are updated in place.
        workspace: The preallocated arrays of `CompiledChain`.
        settings: (side, max_chi, cutoff, ridge, repeat_count). `side` is 0 to move right and 1 to move left.

    Returns:
        The size of the largest two-site tensor. A step that exceeds the workspace's matrix is left unsolved.
    """
    transitions, entries, values, labels, counts = operator
    blocks, sizes, environments = state
    rows, offsets, starts, factors, fused, matrix, vector, augmented, weights, buffer = workspace
    side, max_chi, cutoff, ridge, repeat_count = settings
    length, max_unknown_count = len(blocks), 0
    with_environments = repeat_count > 0 or side == 1
    for step in range(length - 1 + side):
        bond = step + 1 if side == 0 else length - 1 - step
        middle = labels[bond, : counts[bond, 2]]
        for s in range(1 if bond == 0 else 0, 2):
            site, outer = bond - 1 + s, bond - 1 + 2 * s
            layout = transitions[site, : counts[site, 0]], s, sizes[outer], rows[s], offsets[s]
            _fuse_indices(layout)
            _copy_blocks(layout, blocks[site], sizes[bond], factors[s], step < 0)
            if repeat_count > 0 or (with_environments and s == side):
                tensor = entries[site, : counts[site, 1]], values[site]
                _fuse_operator(layout, tensor, environments[outer], middle, fused[s])
        if bond > 0:
            _contract_two_sites(factors, rows, sizes[bond], starts, vector)
            max_unknown_count = max(max_unknown_count, starts[-1])
            if repeat_count > 0 and starts[-1] <= len(matrix):
                _build_effective_matrix(fused[0], fused[1], middle, rows, starts, matrix, buffer)
                _apply_inverse(matrix, starts[-1], ridge, repeat_count, vector)
            _decompose_blocks(vector, starts, rows, side, augmented, weights)
            _truncate_bond(augmented, weights, rows, side, max_chi, cutoff, sizes[bond], factors)
            for s in range(2):
                site, outer = bond - 1 + s, bond - 1 + 2 * s
                layout = transitions[site, : counts[site, 0]], s, sizes[outer], rows[s], offsets[s]
                # The flags are expressions because Numba would compile once more for each literal.
                _copy_blocks(layout, blocks[site], sizes[bond], factors[s], step >= 0)
        if with_environments:
            _contract_environment(
                fused[side], middle, rows[side], sizes[bond], factors[side], environments[bond], buffer
            )
    return max_unknown_count
