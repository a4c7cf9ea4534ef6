"""The conversion of a claim, a certificate or a numeric state's file to another format."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import check_outputs, write_atomic
from scarfinder.interchange.basis_order import LEVEL_ORDER, SiteKind
from scarfinder.interchange.state_files import (
    detect_file_kind,
    get_default_level_order,
    read_site_kind,
    read_state,
    resolve_format,
    write_state,
)
from scarfinder.interchange.validation import EntryBudget, check_length
from scarfinder.model import limits
from scarfinder.model.claim import Claim
from scarfinder.model.io import ModelLike, load_claim, load_model
from scarfinder.model.scalars import format_scalar
from scarfinder.tensors.claim_state import (
    ChoiceSelection,
    build_claim_mps,
    compute_claim_energy,
    resolve_symbol_values,
)
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import CONTRACTION_EQUALITY_TOLERANCE, ROUNDING_TOLERANCE


def _is_numerically_stable(state: MPS) -> bool:
    """Return whether `state` is unchanged by noise of the size of rounding error on its tensors.

    The result is False if the state is zero, or is only the rounding error of terms that cancel.
    """
    generator = np.random.default_rng(0)
    perturbed = MPS(
        tuple(
            tensor * (1 + 0.1j * ROUNDING_TOLERANCE * generator.standard_normal(tensor.shape))
            for tensor in state.tensors
        )
    )
    try:
        return abs(state.normalised().overlap(perturbed.normalised()) - 1) < CONTRACTION_EQUALITY_TOLERANCE
    except ZeroDivisionError:
        return False


def _resolve_member(
    claim: Claim, length: int | None, member: int | None, choices: ChoiceSelection = None
) -> tuple[int | None, ChoiceSelection]:
    """Validate `length`, `member` and `choices` against `claim`, and return (tower rung, manifold choices).

    For a manifold that is not a tower, `member` is the index of a sequence of choices, and is returned as the
    choices. A `length` of None is not checked.

    Raises:
        InputError: If `claim` has no such member or choices, or does not cover `length`.
    """
    if claim.has_choices and not claim.tower and choices is None:
        member, choices = None, member
    if member is not None and (not claim.tower or member < 0):
        raise InputError("only a tower or a manifold has members, and they count from 0")
    if choices is not None and not claim.has_choices:
        raise InputError("this state has no choices")
    if length is not None and not claim.covers(check_length(length)):
        examples = ", ".join(map(str, claim.lengths(limits.MAX_LENGTH)[:4]))
        raise InputError(f"the claim does not cover the length {length}; it covers {examples}, ...")
    return member, choices


def state_at(
    claim: Claim,
    length: int,
    *,
    values: Mapping[str, object] | None = None,
    member: int | None = None,
    choices: Sequence[int] | int | None = None,
) -> MPS:
    """Return the state of `claim` on `length` sites, normalised and with minimal bond dimensions.

    Args:
        claim: The exact state.
        length: The number of sites.
        values: Values of a family's symbols.
        member: The power of a tower's symbol, or the index of a manifold's sequence of choices.
        choices: A manifold's option at each position that has several.
    """
    rung, choices = _resolve_member(claim, length, member, choices)
    if claim.tower and rung is None:
        raise InputError("this is a tower: choose a member, a whole number from 0 on")
    chain = claim.member(length, choices)[0]
    bond_factor = ((rung or 0) + 1) * (chain[0].rows if claim.boundary == "ring" else 1)
    entry_count = sum(tensor.rows * claim.model.levels**tensor.span * tensor.columns for tensor in chain)
    EntryBudget().reserve_entries(bond_factor**2 * entry_count)
    state = build_claim_mps(claim, length, values, rung, choices)
    if not _is_numerically_stable(state):
        description = "the state" if member is None else f"member {member}"
        raise InputError(f"{description} is zero on {length} sites, or cancels too nearly for floating point")
    return state.compress()


def to_latex(
    claim: Claim,
    length: int | None = None,
    *,
    values: Mapping[str, object] | None = None,
    member: int | None = None,
) -> str:
    """Return a LaTeX document with the statement and the exact tensors of `claim`.

    Only the symbols in `values` are replaced. `length` and `member` add the energy of that state.
    """
    from scarfinder.render.sections import render_claim_latex

    if _resolve_member(claim, length, member)[1] is not None:
        raise InputError("LaTeX shows the entire manifold; a member needs a numeric format")
    substitutions = {
        symbol: value
        for symbol, value in resolve_symbol_values(claim, values).items()
        if symbol.name in (values or {})
    }
    return render_claim_latex(claim, length, substitutions, member)


@dataclass(frozen=True)
class ConversionResult:
    """The `path` and `format` of the file that `convert` wrote.

    `state` and `order`, the order of its levels in the file, are None for LaTeX. `energy` and the symbols'
    `values` are set only if a claim was written in a numeric format.
    """

    path: Path
    format: str
    state: MPS | None = None
    order: str | None = None
    energy: float | None = None
    values: Mapping[str, str] | None = None

    def summary(self) -> dict[str, Any]:
        """Return the object that `convert --json` prints."""
        data: dict[str, Any] = {"path": str(self.path), "format": self.format}
        if self.state:
            data |= {"length": self.state.length, "levels": self.state.levels, "order": self.order}
            data["bond_dimensions"] = self.state.bond_dimensions
        return data if self.energy is None else {**data, "energy": self.energy, "values": self.values}


def _load_exact_source(
    source: PathLike | Claim, values: Mapping[str, object]
) -> tuple[Claim, dict[str, object]]:
    """Return the claim of `source`, and the entries of `values` that apply to its symbols.

    `source` is a Claim, a certificate (.json) or a claim file. For a claim file, the other entries of
    `values` override the model's parameters. For the other sources, `values` is returned whole.
    """
    if isinstance(source, Claim):
        return source, dict(values)
    if Path(source).suffix.lower() == ".json":
        # Imported late, so that reading a numeric state does not load the prover.
        from scarfinder.certify.certificate import Certificate

        return Certificate.load(source).claim, dict(values)
    claim = load_claim(source)
    if parameters := {name: value for name, value in values.items() if name not in claim.symbols}:
        claim = load_claim(source, parameters)
    return claim, {name: value for name, value in values.items() if name in claim.symbols}


def _select_order_from_source(source: PathLike, name: str | None, format: str) -> str:
    """Return the level order that keeps the kind of site of the state `name` in the file `source`.

    The order selects the sites of the output `format`: spins for "up-down", and bosons for "levels".

    Raises:
        InputError: If `format` declares its sites, and those of `source` are neither spins nor bosons.
    """
    site_kind = read_site_kind(source, name)
    if site_kind is SiteKind.OTHER and format in ("tenpy", "itensor"):
        raise InputError(
            f"its sites are neither all spins nor all bosons; give --model to choose the sites for {format}",
            source,
        )
    return get_default_level_order(format, None) if site_kind in (None, SiteKind.SPIN) else LEVEL_ORDER


def convert(
    source: PathLike | Claim,
    path: PathLike,
    format: str | None = None,
    *,
    length: int | None = None,
    values: Mapping[str, object] | None = None,
    member: int | None = None,
    model: ModelLike | None = None,
    order: str | None = None,
    conserve: str | None = None,
    name: str | None = None,
    legs: str | None = None,
    choices: Sequence[int] | None = None,
) -> ConversionResult:
    """Write a claim, a certificate or the numeric state in a file in another format.

    Args:
        source: A claim, or the path of a claim, a certificate or a numeric state.
        path: The output file.
        format: "numpy", "tenpy", "quimb", "itensor" or "latex". By default, the suffix of `path` decides.
        length: The number of sites.
        values: Values of the claim's symbols and the model's parameters.
        member: As in `state_at`.
        model: The model of a numeric source, which is checked against it.
        order: The order of the levels: in a numeric source, or else in the output.
        conserve: The charge that TeNPy's sites conserve.
        name: As in `read_state`.
        legs: As in `read_state`.
        choices: As in `state_at`.
    """
    format = resolve_format(format, path)
    check_outputs(path, inputs=[] if isinstance(source, Claim) else [source])
    if not isinstance(source, Claim) and detect_file_kind(source):
        if member is not None or choices is not None or (values and model is None):
            raise InputError("member, choices and values apply to a claim, not a numeric state", source)
        loaded = None if model is None else load_model(model, values)
        check_outputs(path, inputs=loaded.input_files if loaded else ())
        state = read_state(source, loaded, order=order, name=name, legs=legs, length=length).compress()
        order = get_default_level_order(format, loaded)
        if loaded is None and order != LEVEL_ORDER:
            order = _select_order_from_source(source, name, format)
        written = write_state(state, path, format, order=order, conserve=conserve, model=loaded)
        return ConversionResult(written, format, state, order)
    claim, values = _load_exact_source(source, values or {})
    check_outputs(path, inputs=claim.input_files)
    if model is not None or name is not None or legs is not None:
        raise InputError("model, name and legs apply to a numeric state, not a claim")
    if format == "latex" and choices is not None:
        raise InputError("LaTeX shows the entire manifold; choices need a numeric format")
    if format == "latex":
        return ConversionResult(
            write_atomic(path, to_latex(claim, length, values=values, member=member)), format
        )
    if length is None:
        raise InputError(f"the format {format} stores the state at one length; give a length")
    state = state_at(claim, length, values=values, member=member, choices=choices)
    order = order or get_default_level_order(format, claim.model)
    energy = compute_claim_energy(claim, length, values, *_resolve_member(claim, length, member, choices))
    value_texts = {
        symbol.name: format_scalar(value) for symbol, value in resolve_symbol_values(claim, values).items()
    }
    notes = {"model": json.dumps(claim.model.data), "boundary": claim.boundary, "energy": energy}
    notes["values"] = json.dumps(value_texts)
    written = write_state(state, path, format, order=order, conserve=conserve, model=claim.model, notes=notes)
    return ConversionResult(written, format, state, order, energy, value_texts)


def export_state(
    claim: Claim,
    length: int | None,
    format: str,
    path: PathLike,
    *,
    values: Mapping[str, object] | None = None,
    member: int | None = None,
) -> Path:
    """Write the state of `claim` on `length` sites to `path` in `format`, and return that path.

    `values` and `member` are as in `state_at`. For the format "latex", `length` may be None.
    """
    return convert(claim, path, format, length=length, values=values, member=member).path
