"""Random models with a known exact eigenstate, which the solver and the fit are not given.

A cell is a list of sites, each a list of one exact matrix per level.
"""

import math
from functools import reduce
from itertools import count, product

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from scarfinder.model.io import load_model
from scarfinder.model.scalars import format_scalar
from scarfinder.model.site import build_site_operators
from scarfinder.tensors.uniform_mps import Bulk


def sample_integer_matrix(rng, rows, columns, complex_values=False, size=2):
    """Return an exact matrix whose real and imaginary parts are integers of modulus up to `size`."""
    real, imaginary = rng.integers(-size, size + 1, (2, rows, columns))
    return sp.Matrix(real) + sp.I * int(complex_values) * sp.Matrix(imaginary)


def sample_hermitian(rng, size, complex_values=False):
    matrix = sample_integer_matrix(rng, size, size, complex_values)
    return matrix + matrix.H


def sample_unitary(rng, size, complex_values=False):
    """Return a random exact unitary of `size` rows, by the Cayley transform."""
    matrix = sample_integer_matrix(rng, size, size, complex_values, size=1)
    skew, one = matrix - matrix.H, sp.eye(size)
    return ((one - skew) * (one + skew).inv()).expand(complex=True)


def format_matrix_rows(matrix):
    """Return `matrix` as the rows of strings that a model file has for it."""
    return [[format_scalar(sp.expand(entry)) for entry in row] for row in matrix.tolist()]


def to_numeric_bulk(cell):
    """Return the exact `cell` in floating point."""
    tensors = (np.array([m.evalf().tolist() for m in site], dtype=complex).swapaxes(0, 1) for site in cell)
    return Bulk(tuple(map(np.real_if_close, tensors)))


def build_zero_mode_model(rng, mode, forbid=("xx",), complex_values=False, scale="1"):
    """Return the model P h P for a random h that annihilates the one-site state `mode`.

    The product of that state, projected on the patterns that `forbid` allows, is an eigenstate. The text
    `scale` multiplies each term.
    """
    mode = sp.Matrix(mode)
    complement = (mode.H * mode)[0] * sp.eye(len(mode)) - mode * mode.H
    weights = sample_hermitian(rng, len(mode), complex_values) + sp.diag(
        *(k * (-1) ** k for k in range(len(mode)))
    )
    h = (complement * weights * complement).expand()
    data = {"levels": len(mode), "forbid": list(forbid)}
    if tuple(forbid) == ("xx",):
        terms = {"bulk": "P[j-1] * h[j] * P[j+1]", "left": "h[j] * P[j+1]", "right": "P[j-1] * h[j]"}
    else:  # with no energy on an empty site, the projection supplies every P
        terms, h = {"bulk": "h[j]"}, h * complement[0, 0] - h[0, 0] * complement
    data |= {key: [f"({scale}) * {text}"] for key, text in terms.items()}
    return load_model({**data, "operators": {"h": format_matrix_rows(h)}})


def _sample_annihilator(rng, sites, complex_values):
    """Return an indefinite Hermitian matrix that annihilates the support of an MPS on `sites`."""
    rows = [list(reduce(sp.Matrix.multiply, word).expand()) for word in product(*sites)]
    kernel = DomainMatrix.from_Matrix(sp.Matrix(rows).H).to_field().nullspace().to_Matrix()
    # Nearly orthonormal vectors keep the term's nonzero eigenvalues of one size.
    mixing = np.linalg.inv(np.linalg.cholesky(np.array((kernel * kernel.H).evalf(), dtype=complex)))
    step = np.abs(np.diagonal(mixing)).min() / (3 * np.linalg.cond(mixing))
    rounded = np.round(mixing / step)
    kernel = (
        sp.Matrix(rounded.real.astype(int)) * kernel + sp.I * sp.Matrix(rounded.imag.astype(int)) * kernel
    )
    kernel = kernel.expand() / round(1 / step)
    weights = sample_hermitian(rng, kernel.rows, complex_values) + sp.diag(
        *((-1) ** k for k in range(kernel.rows))
    )
    return ((kernel.T * weights).expand() * kernel.conjugate()).expand()


def _format_terms(matrix, levels, width, coefficient):
    """Return the text of one term for each nonzero row of `coefficient` times `matrix` on `width` sites."""
    words = list(product(range(levels), repeat=width))

    def format_element(bra, ket, value):
        return "*".join([f"({format_scalar(value)})", *(f"k{bra[n]}{ket[n]}[j+{n}]" for n in range(width))])

    rows = (
        [format_element(bra, ket, value) for ket, value in zip(words, row, strict=True) if value != 0]
        for bra, row in zip(words, matrix.tolist(), strict=True)
    )
    return [f"{coefficient} * ({' + '.join(row)})" for row in rows if row]


def _format_sublattice_indicator(site, period):
    """Return a coefficient that is 1 where j = `site` modulo `period`, and 0 elsewhere."""
    return f"({' + '.join(f'cos(2*pi*{k}*(j-{site})/{period})' for k in range(period))})/{period}"


def sample_cell(rng, levels, bonds, complex_values=False):
    """Return a cell of small integer matrices with these `bonds`, which is injective and well conditioned."""
    while True:
        shapes = zip(bonds, [*bonds[1:], bonds[0]], strict=True)
        cell = [
            [sample_integer_matrix(rng, *shape, complex_values) for _ in range(levels)] for shape in shapes
        ]
        repeats = math.ceil(4 / len(cell))
        words = [list(reduce(sp.Matrix.multiply, word)) for word in product(*cell * repeats)]
        values = np.linalg.svd(np.array(words, dtype=complex), compute_uv=False)
        if values[-1] > 0.03 * values[0]:
            return cell


def build_planted_model(rng, cell, width, complex_values=False, density="0", edges=False, scale="1"):
    """Return a chaotic model with terms on `width` sites, and its eigenstate: `cell` in a random basis.

    The texts `density` and `scale` give the state's energy per site and a factor on H. With `edges`, the
    terms annihilate the state only in their sum, edge terms included.
    """
    levels, unitary = len(cell[0]), sample_unitary(rng, len(cell[0]), complex_values)
    zeros = [sp.zeros(*site[0].shape) for site in cell]
    cell = [
        [sum((unitary[a, b] * site[b] for b in range(levels)), zero).expand() for a in range(levels)]
        for site, zero in zip(cell, zeros, strict=True)
    ]
    data = {
        "levels": levels,
        "bulk": [f"({scale}) * ({density}) * Id[j]"],
        "operators": {f"k{a}{b}": f"ketbra({a},{b})" for a, b in product(range(levels), repeat=2)},
    }
    for site in range(len(cell)):
        matrix = _sample_annihilator(
            rng, [cell[(site + k) % len(cell)] for k in range(width)], complex_values
        )
        data["bulk"] += _format_terms(
            matrix, levels, width, f"({scale}) * {_format_sublattice_indicator(site, len(cell))}"
        )
    if edges:
        data["operators"]["o"] = format_matrix_rows(sample_hermitian(rng, levels, complex_values))
        data["bulk"].append(f"({scale}) * (o[j] - o[j+1])")
        data["left"], data["right"] = [f"-({scale}) * o[j]"], [f"({scale}) * o[j]"]
    return load_model(data), to_numeric_bulk(cell)


def rotate_model(model, rng, complex_values=False):
    """Return the spin chain `model` in a random on-site basis, and the unitary that maps its states there."""
    unitary, operators = sample_unitary(rng, model.levels, complex_values), {}
    for (name, part), blocks in build_site_operators(model.site).items():
        if part is not None or name == "S":
            continue
        matrix = sp.zeros(model.levels)
        for block in blocks:
            for (bra, ket), value in block.entries.items():
                matrix += value * (
                    sp.eye(model.levels)[:, bra[0]] * sp.eye(model.levels)[ket[0], :]
                    if bra
                    else sp.eye(model.levels)
                )
        operators[name] = format_matrix_rows((unitary * matrix * unitary.H).expand())
    operators |= model.data.get("operators", {})
    return load_model({**model.data, "operators": operators}), np.real_if_close(
        np.array(unitary, dtype=complex)
    )


def build_planted_family(rng, levels, bond, width, complex_values=False):
    """Return (model in the parameters a and b, values of those, the bulk that is an eigenstate there)."""
    model, bulk = build_planted_model(
        rng, sample_cell(rng, levels, [bond], complex_values), width, complex_values
    )
    data = {**model.data, "parameters": {"a": 7, "b": -9}, "bulk": list(model.data["bulk"])}
    data["operators"], planted_values = dict(data["operators"]), {}
    for name in "ab":
        planted_values[name] = sp.Rational(int(rng.integers(-14, 15)), int(rng.integers(5, 12)))
        draws = (sample_hermitian(rng, levels, complex_values) for _ in count())
        nontrivial = (matrix for matrix in draws if any(matrix - matrix[0, 0] * sp.eye(levels)))
        data["operators"] |= {f"{name}{k}": format_matrix_rows(next(nontrivial)) for k in range(width)}
        product_of_sites = " * ".join(f"{name}{k}[j+{k}]" for k in range(width))
        data["bulk"].append(f"({name} - ({planted_values[name]})) * {product_of_sites} / {3 ** (width - 1)}")
    return load_model(data), planted_values, bulk
