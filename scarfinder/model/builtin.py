"""The built-in models: the files in discovery/models, and the families of clock and spin-s PXP chains."""

import re
from collections.abc import Mapping
from typing import Any

import sympy as sp

from scarfinder.errors import InputError, quote_value
from scarfinder.files.paths import get_shipped_directory
from scarfinder.files.toml import read_toml
from scarfinder.model import limits
from scarfinder.model.scalars import parse_scalar, serialise_scalar


def list_built_in_names() -> list[str]:
    """Return the sorted names of the files in discovery/models. Generated models are omitted."""
    return sorted(path.stem for path in (get_shipped_directory("discovery") / "models").glob("*.toml"))


def built_in_models() -> dict[str, str]:
    """Return the description of each built-in model, and of the families clockN and pxp-spinS, by name."""
    descriptions = {
        name: str((load_built_in_data(name) or {}).get("description", "")) for name in list_built_in_names()
    }
    return {
        **descriptions,
        "clockN": f"The clock chain with any N up to {limits.MAX_LEVELS} levels; also clock --set N=5.",
        "pxp-spinS": "PXP for any spin, as pxp-spin3 or pxp-spin5half; also pxp --set spin=5/2.",
    }


def _build_blockade_data(name: str, description: str, operator: str, **site_keys: object) -> dict[str, Any]:
    """Return the file content of a model in which `operator` acts on a site whose neighbours are in level 0.

    `name`, `description` and `site_keys`, such as spin="1", become top-level keys.
    """
    return {
        "name": name,
        "description": description,
        **site_keys,
        "forbid": ["xx"],
        "bulk": [f"P[j-1] * {operator}[j] * P[j+1]"],
        "left": [f"{operator}[j] * P[j+1]"],
        "right": [f"P[j-1] * {operator}[j]"],
    }


def _compute_clock_element(order: int, distance: int) -> sp.Expr:
    """Return <k + distance| C |k> for the generator C of a clock with `order` levels.

    exp(-iC) advances the clock by one level. The eigenvalues of C are chosen as in arXiv:2211.05140.
    """
    if distance == 0:
        return sp.S.Zero if order % 2 else -sp.pi / order
    angle = sp.pi * distance / order
    factor = sp.I / sp.sin(angle) if order % 2 else 1 + sp.I * sp.cos(angle) / sp.sin(angle)
    return (-1) ** (distance + 1) * sp.pi / order * factor


def _build_clock_data(order: int) -> dict[str, Any]:
    """Return the file content of the kinetically constrained clock chain with `order` levels."""
    if not 2 <= order <= limits.MAX_LEVELS:
        raise InputError(f"a clock has from 2 to the limit of {limits.MAX_LEVELS} levels, not {order}")
    column = [serialise_scalar(_compute_clock_element(order, distance)) for distance in range(order)]
    matrix = [[column[(bra - ket) % order] for ket in range(order)] for bra in range(order)]
    description = f"Kinetically constrained Z{order} clock chain."
    return {
        **_build_blockade_data(f"clock{order}", description, "C", levels=order),
        "operators": {"C": matrix},
    }


def resolve_family_member(name: str, overrides: Mapping[str, object]) -> tuple[str, dict[str, object]]:
    """Return the name of the family member that `overrides` select, and the remaining overrides.

    `clock` with N = 5 is `clock5`, and `pxp` with spin = 5/2 (or s = 5/2) is `pxp-spin5half`. Any other
    `name` is returned unchanged.
    """
    remaining = dict(overrides)
    if name == "clock":
        order = parse_scalar(str(remaining.pop("N", 3)))
        if not order.is_Integer or order < 2:
            raise InputError(f"N must be an integer from 2 on, not {quote_value(order)}", name)
        return f"clock{order}", remaining
    spin_key = next((key for key in ("spin", "s") if key in remaining), None)
    if name not in ("pxp", "pxp-spin") or spin_key is None:
        return name, remaining
    doubled_spin = 2 * parse_scalar(str(remaining.pop(spin_key)))
    if not doubled_spin.is_Integer or doubled_spin < 1:
        raise InputError("the spin must be one of 1/2, 1, 3/2, ...", name)
    if doubled_spin == 1:
        return "pxp", remaining
    return f"pxp-spin{doubled_spin}half" if doubled_spin % 2 else f"pxp-spin{doubled_spin // 2}", remaining


def load_built_in_data(name: str) -> dict[str, Any] | None:
    """Return the file content of the built-in model `name`, or None if there is no such model.

    The content is read from discovery/models, or generated for a name such as clock5 or pxp-spin3.
    """
    if name in list_built_in_names():
        return read_toml(get_shipped_directory("discovery") / "models" / f"{name}.toml")
    if match := re.fullmatch(r"clock([0-9]{1,6})", name):
        return _build_clock_data(int(match[1]))
    if match := re.fullmatch(r"pxp-spin([0-9]{1,6})(half)?", name):
        spin = f"{match[1]}/2" if match[2] else match[1]
        description = f"Spin-{spin} PXP chain: a site turns only while both neighbours are in m = -s."
        return _build_blockade_data(name, description, "Sx", spin=spin)
    return None
