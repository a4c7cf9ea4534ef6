"""Hamiltonians from and to QuSpin."""

from collections.abc import Iterator, Sequence
from numbers import Complex
from typing import Any

import numpy as np

from scarfinder.errors import InputError, quote_value
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hamiltonians.coefficients import CoefficientRecogniser
from scarfinder.interchange.hamiltonians.factors import (
    ChainElement,
    build_raising_matrix,
    convert_to_factor,
    iter_chain_elements,
)
from scarfinder.interchange.hamiltonians.periodic_terms import (
    ImportedTerm,
    build_model_from_terms,
    is_wrapped_around_ring,
)
from scarfinder.interchange.hamiltonians.quspin_bases import (
    build_quspin_basis,
    get_parts_and_length,
    list_basis_constraints,
    list_tensor_factors,
)
from scarfinder.model.definitions import to_list
from scarfinder.model.io import ModelLike, load_model
from scarfinder.model.model import BOUNDARIES, Model
from scarfinder.model.site import Part, Site
from scarfinder.model.terms import compute_product_sign


def _build_operator_matrices(part: Part, basis: Any) -> dict[str, np.ndarray]:
    """Return the matrix, in level order, of each character ("+", "z", ...) that `basis` defines on `part`."""
    raising = build_raising_matrix(part)
    number, identity = np.diag(np.arange(part.levels)), np.eye(part.levels)
    matrices = {"I": identity, "+": raising, "-": raising.T, "z": number - (part.levels - 1) / 2 * identity}
    if part.kind == "fermion":
        return matrices | {"n": number, "x": raising + raising.T, "y": 1j * (raising - raising.T)}
    matrices |= {"x": (raising + raising.T) / 2, "y": (raising - raising.T) / 2j}
    if part.kind == "boson":
        if part.levels > 2:
            del matrices["x"], matrices["y"]
            if isinstance(basis, import_optional("quspin.basis", "quspin").boson_basis_general):
                del matrices["z"]  # QuSpin documents n - (sps - 1)/2, but computes n times that.
        return matrices | {"n": number}
    # With pauli=1, "+" and "-" are doubled too. With pauli=-1 they are not.
    doubled = {1: "xyz+-", -1: "xyz"}.get(int(basis._pauli) if part.levels == 2 else 0, "")
    return {
        character: 2 * matrix if character in doubled else matrix for character, matrix in matrices.items()
    }


def _is_site_index(value: Any) -> bool:
    """Return whether `value` is a number with an integer value, as in a row of a float or complex array."""
    return isinstance(value, Complex) and value.imag == 0 and complex(value).real.is_integer()


def _iter_couplings(static: Sequence[Any]) -> Iterator[tuple[str, complex, list[int]]]:
    """Yield the operator string, the coefficient and the site indices of each coupling in `static`."""
    if not isinstance(static, list | tuple):
        raise InputError(f"expected a static operator list, not a {type(static).__name__}")
    for index, entry in enumerate(static):
        if not isinstance(entry, list | tuple) or len(entry) != 2 or not isinstance(entry[0], str):
            raise InputError(
                'expected an operator string and its couplings, such as ["zz", [[1.0, 0, 1]]], not '
                f"{quote_value(entry)}; a matrix has no local terms to read",
                place=f"static[{index}]",
            )
        string, couplings = entry
        for coupling in couplings if np.iterable(couplings) else [couplings]:
            numbers = list(coupling) if np.iterable(coupling) else []
            if (
                not numbers
                or not isinstance(numbers[0], Complex)
                or not all(map(_is_site_index, numbers[1:]))
            ):
                raise InputError(
                    f"expected a coefficient and site indices, not {quote_value(coupling)}",
                    place=f"static[{index}]",
                )
            yield string, complex(numbers[0]), [int(number.real) for number in numbers[1:]]


def _iter_imported_terms(
    static: Sequence[Any], basis: Any, recogniser: CoefficientRecogniser
) -> Iterator[ImportedTerm]:
    """Yield one term for each coupling of the operator list `static` in the QuSpin `basis`.

    In an operator string, "|" advances to the next part of the site. `recogniser` makes the coefficients
    within each one-site factor exact. A malformed or ambiguous term raises InputError.
    """
    parts, length = get_parts_and_length(basis)
    bases = list_tensor_factors(basis)
    owners = [index for index, factor in enumerate(bases) for _ in get_parts_and_length(factor)[0]]
    matrices = [
        _build_operator_matrices(part, bases[owner]) for part, owner in zip(parts, owners, strict=True)
    ]
    for string, value, sites in _iter_couplings(static):
        label = quote_value(f"{string} on {', '.join(map(str, sites))}")
        offsets = [string[:k].count("|") * length for k, character in enumerate(string) if character != "|"]
        # A spinful basis with simple_symm=False has no "|", and numbers the modes of both spins in turn.
        site_count = length * len(parts) if len(bases) == 1 and "|" not in string else length
        if string.count("|") not in (len(parts) - 1, len(bases) - 1) or not offsets:
            raise InputError(f'{label} needs an operator character, and {len(parts) - 1} "|" for this basis')
        if len(sites) != len(offsets) or not all(site in range(site_count) for site in sites):
            raise InputError(f"{label} needs a site from 0 to {site_count - 1} for each character")
        factors, parities = [], [False] * len(bases)
        for character, offset, index in zip(string.replace("|", ""), offsets, sites, strict=True):
            part, site = divmod(offset + index, length)
            if character not in matrices[part]:
                raise InputError(
                    f"{label} has {quote_value(character)}, which is undefined or ambiguous in a "
                    f"{type(bases[owners[part]]).__name__}; use {', '.join(matrices[part])}"
                )
            scale, factor = convert_to_factor(matrices[part][character], (parts[part],), recogniser)
            value = value * scale
            factors.append((site, factor))
            parities[owners[part]] ^= factor.is_odd
        if len(bases) > 1 and any(parities):
            raise InputError(
                f"{label} changes the fermion parity of one factor of a tensor_basis, whose factors commute; "
                "use a spinful fermion basis"
            )
        yield ImportedTerm(value, factors, label)


def model_from_quspin(
    static: Sequence[Any],
    basis: Any,
    *,
    boundary: str | None = None,
    forbid: Sequence[str] = (),
    name: str = "quspin",
) -> Model:
    """Read a QuSpin static operator list. A warning and the description list each float that was made exact.

    Args:
        static: The operator list, as in `[["zz", [[J, 0, 1], ...]]]`.
        basis: A spin, boson, fermion or tensor basis. It gives the site and the length; its sector is
            ignored.
        boundary: "open" or "ring". By default it is a ring if a term joins the last sites to the first.
        forbid: A constraint to add, as in a model file.
        name: The model's name.
    """
    parts, length = get_parts_and_length(basis)
    if boundary not in (None, *BOUNDARIES):
        raise InputError(f'the boundary is "open" or "ring", not {quote_value(boundary)}')
    recogniser = CoefficientRecogniser()
    terms = list(_iter_imported_terms(static, basis, recogniser))
    is_ring = any(is_wrapped_around_ring((site for site, _ in term.factors), length) for term in terms)
    boundary = boundary or ("ring" if is_ring else "open")
    return build_model_from_terms(
        terms,
        parts,
        length,
        boundary,
        recogniser,
        name=name,
        forbid=[*to_list(forbid), *list_basis_constraints(basis)],
    )


def _convert_to_ladder_string(part: Part, bra: int, ket: int) -> tuple[float, str]:
    """Return |bra><ket| on `part` as a coefficient and a string of the ladder operators "+" and "-".

    The string raises `ket` to the highest level, lowers it to level 0, and raises it to `bra`.
    """
    max_level, raising = part.levels - 1, build_raising_matrix(part)
    string = "+" * bra + "-" * max_level + "+" * (max_level - ket)
    string = {"+-+": "+"}.get(string, string) if max_level == 1 else string
    matrix = np.linalg.multi_dot(
        [np.eye(part.levels), *(raising if character == "+" else raising.T for character in string)]
    )
    return 1 / matrix[bra, ket], string


def _convert_element(site: Site, element: ChainElement) -> tuple[str, complex, list[int]]:
    """Return `element` as QuSpin's operator string, its coefficient, and the site of each character."""
    string, coefficient = "", element.value
    modes, bra_parities, ket_parities = [], [], []
    for site_index, bra_level, ket_level in zip(element.sites, element.bra, element.ket, strict=True):
        part_levels = zip(
            site.parts, site.get_part_levels(bra_level), site.get_part_levels(ket_level), strict=True
        )
        for mode, (part, bra, ket) in enumerate(part_levels, start=site_index * len(site.parts)):
            scale, ladder_string = _convert_to_ladder_string(part, bra, ket)
            coefficient *= scale
            string += ladder_string
            modes += [mode] * len(ladder_string)
            bra_parities.append(bra if part.kind == "fermion" else 0)
            ket_parities.append(ket if part.kind == "fermion" else 0)
    return string, coefficient * compute_product_sign(bra_parities, ket_parities), modes


def model_to_quspin(model: ModelLike, length: int, boundary: str = "open") -> Any:
    """Return the QuSpin `hamiltonian` of `model` on `length` sites, in a basis of the allowed configurations.

    Each part of each site is one of QuSpin's sites, in order.
    """
    loaded = load_model(model)
    loaded.check_chain(length, boundary)
    static: dict[str, list[list[Any]]] = {}
    for element in iter_chain_elements(loaded, length, boundary):
        string, coefficient, modes = _convert_element(loaded.site, element)
        static.setdefault(string, []).append([coefficient, *modes])
    is_real = not any(np.iscomplex(row[0]) for rows in static.values() for row in rows)
    basis = build_quspin_basis(loaded, length, boundary)
    basis.scarfinder_parts = loaded.site.parts  # from_quspin joins QuSpin's sites into the model's.
    return import_optional("quspin.operators", "quspin").hamiltonian(
        [list(entry) for entry in static.items()],
        [],
        basis=basis,
        dtype=np.float64 if is_real else np.complex128,
        check_symm=False,
        check_herm=False,
        check_pcon=False,
    )
