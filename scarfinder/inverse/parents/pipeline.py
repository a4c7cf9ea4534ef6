"""The function `parents`, which goes from a state to a proved basis of its parent Hamiltonians."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scarfinder.catalogue.catalogue import Catalogue
from scarfinder.catalogue.entry import Entry
from scarfinder.certify.certificate import Certificate
from scarfinder.certify.decision import Decision, prove
from scarfinder.errors import InputError, locate_errors
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import check_outputs, write_atomic, write_side_file
from scarfinder.inverse.parents.equations import ParentTerm, solve_parent_terms
from scarfinder.inverse.parents.notation import (
    build_parent_claim,
    enlarge_cell_to_length_step,
    format_parent_term,
)
from scarfinder.inverse.parents.unknowns import TERM_SECTIONS, TermSpace
from scarfinder.model import limits
from scarfinder.model.claim import Claim
from scarfinder.model.claim_tensors import count_sites
from scarfinder.model.io import format_claim, format_model, load_claim

_STALL_FACTORS = (30, 300)  # See `EquationSampler`. The second is tried if a term is refuted.
_PROOF_BATCH_SIZE = 24  # The number of terms that are proved in one claim.


@dataclass(frozen=True)
class Parents:
    """A basis of the terms that keep a state an eigenstate.

    Attributes:
        terms: The bulk terms, in the notation of model files.
        termwise: Whether each annihilates the state at every j separately, so that it may be disordered.
        left: The left edge term that goes with each, or "".
        right: The right edge term that goes with each, or "".
        boundary: "open" or "ring".
        from_length: The shortest chain for which the result is stated.
        proved: Whether every term is proved. If not, the span contains every parent but may be larger.
        reason: Why the proof failed, or None.
    """

    terms: tuple[str, ...]
    termwise: tuple[bool, ...]
    left: tuple[str, ...]
    right: tuple[str, ...]
    boundary: str
    from_length: int
    proved: bool
    reason: str | None
    _state: Claim = field(repr=False)
    _basis: tuple[ParentTerm, ...] = field(repr=False)
    _input_files: tuple[PathLike, ...] = field(repr=False, compare=False)

    @property
    def dimension(self) -> int:
        """The number of linearly independent terms."""
        return len(self.terms)

    def claim(self) -> Claim:
        """Return the claim that the state is an eigenstate of Σ_k g_k `terms[k]` for all coefficients g_k.

        Raises InputError if there is no term, or more than a model may have.
        """
        if not self.terms:
            raise InputError("no term of this range keeps the state, so there is no model to write")
        if self.dimension > (max_terms := min(limits.MAX_TERMS, limits.MAX_SYMBOLS)):
            raise InputError(
                f"{self.dimension} terms exceed a model's limit of {max_terms}; use a shorter range"
            )
        return build_parent_claim(self._state, self._basis, self.from_length)

    def save(self, path: PathLike) -> tuple[Path, Path]:
        """Write the model to `path` and the claim to NAME.claim.toml beside it, and return both paths.

        Raises:
            InputError: If that would replace an input file, or a user's NAME.claim.toml.
        """
        claim = self.claim()
        side_path = get_claim_path(path)
        check_outputs(path, inputs=self._input_files, side_files=[side_path])
        model_path = write_atomic(path, format_model(claim.model))
        return model_path, write_side_file(side_path, format_claim(claim, Path(path).name))

    def summary(self) -> dict[str, Any]:
        """Return the object that `parents --json` prints."""
        return {
            "dimension": self.dimension,
            "terms": self.terms,
            "termwise": self.termwise,
            "left": self.left,
            "right": self.right,
            "boundary": self.boundary,
            "from_length": self.from_length,
            "proved": self.proved,
            "reason": self.reason,
        }


def get_claim_path(model_path: PathLike) -> Path:
    """Return the path NAME.claim.toml beside the model file `model_path`."""
    if not Path(model_path).name:
        raise InputError("expected the name of a file", model_path)
    return Path(model_path).with_suffix(".claim.toml")


def _resolve_claim(
    state: Any, overrides: Mapping[str, object] | None, results_directory: PathLike | None
) -> Claim:
    """Return the claim of `state`, in any of the forms that `parents` accepts.

    An id is looked up in `results_directory` and in the shipped catalogue. `overrides` set the parameters of
    a claim file, and raise InputError with any other form.
    """
    if isinstance(state, str | os.PathLike):
        name = os.fspath(state)
        if name.lower().endswith(".json"):
            state = Certificate.load(name)
        elif os.path.isfile(name) or name.lower().endswith(".toml"):
            return load_claim(name, overrides)
        else:
            state = Catalogue(results_directory).get(name)
    if overrides:
        raise InputError("parameters can be set for a claim file only")
    if isinstance(state, Entry):
        return state.load_claim()
    if not isinstance(claim := getattr(state, "claim", state), Claim):
        raise InputError(f"expected a claim, a certificate or an id, not a {type(state).__name__}")
    return claim


def _find_failed_proof(claim: Claim, basis: list[ParentTerm], from_length: int) -> Decision | None:
    """Prove that the terms of `basis` are parents of `claim` on chains from `from_length` sites on.

    The terms are proved in batches. Return the first decision without a certificate, or None if all are
    proved.
    """
    for start in range(0, len(basis), _PROOF_BATCH_SIZE):
        batch = basis[start : start + _PROOF_BATCH_SIZE]
        summed_terms = [parent for parent in batch if not parent.termwise]
        termwise_terms = [parent for parent in batch if parent.termwise]
        decision = prove(build_parent_claim(claim, summed_terms, from_length, termwise_terms))
        if decision.certificate is None:
            return decision
    return None


def _solve_and_prove(
    claim: Claim, space: TermSpace, lengths: list[int]
) -> tuple[list[ParentTerm], str | None]:
    """Return a basis of the parents of `claim` in `space`, and None or the reason why it is undecided.

    The equations are sampled on chains of `lengths` sites, and the proof starts from the first of these.

    Raises:
        InputError: The state is zero or violates the constraint, or a term is refuted in every attempt.
    """
    # With no term, the prover checks only that the state is nonzero and satisfies the constraint.
    decision = prove(build_parent_claim(claim, [], lengths[0]))
    if decision.result == "refuted":
        raise InputError(f"no Hamiltonian can be given for this state: {decision.reason}")
    for stall_factor in _STALL_FACTORS:
        basis = solve_parent_terms(claim, space, lengths, stall_factor)
        failure = _find_failed_proof(claim, basis, lengths[0])
        if failure is None:
            return basis, None
        if failure.result != "refuted":
            return basis, str(failure.reason)
        reason = failure.reason
    raise InputError(f"the sampled equations do not determine the parents: {reason}")


def parents(
    state: Claim | Certificate | Entry | PathLike,
    range: int,
    *,
    edges: bool = False,
    overrides: Mapping[str, object] | None = None,
    out: PathLike | None = "scarfinder-results",
) -> Parents:
    """Find all Hermitian terms on `range` consecutive sites whose sum keeps `state` an eigenstate.

    Args:
        state: A claim, a certificate or an entry; the path of one; or an id. A tower, a manifold or a family
            is kept as a whole.
        range: The number of sites of a term.
        edges: Whether the ends of an open chain may have their own terms.
        overrides: Values of the model's parameters, for a claim file.
        out: The results directory in which an id is looked up, besides the shipped catalogue.

    Raises:
        InputError: An argument is invalid, or the state is zero or violates the constraint.
    """
    if not 1 <= range <= limits.MAX_RANGE:
        raise InputError(f"the range must be from 1 to the limit of {limits.MAX_RANGE} sites, not {range}")
    path = state if isinstance(state, str | os.PathLike) else None
    with locate_errors(path):
        claim = enlarge_cell_to_length_step(_resolve_claim(state, overrides, out))
        if edges and claim.boundary == "ring":
            raise InputError("a ring has no edges")
        space = TermSpace(claim.model, claim.boundary == "ring", range, edges)
        constraint_width = max([1, *map(len, claim.model.forbid)])
        min_length = 2 * (range + constraint_width) + count_sites(claim.head + claim.tail)
        lengths = [length for length in claim.lengths(limits.MAX_LENGTH) if length >= min_length][:3]
        basis, reason = _solve_and_prove(claim, space, lengths)
    bulk, left, right = (
        tuple(format_parent_term(claim.model, parent, section) for parent in basis)
        for section in TERM_SECTIONS
    )
    return Parents(
        terms=bulk,
        termwise=tuple(parent.termwise for parent in basis),
        left=left,
        right=right,
        boundary=claim.boundary,
        from_length=lengths[0],
        proved=reason is None,
        reason=reason,
        _state=claim,
        _basis=tuple(basis),
        _input_files=(*claim.input_files, path) if path else claim.input_files,
    )
