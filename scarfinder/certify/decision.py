"""Deciding a claim at every length: a certificate, a counterexample, or neither."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final, Literal

import msgspec

from scarfinder.certify.builder import CertificateBuilder
from scarfinder.certify.certificate import MAX_FILE_BYTES, Certificate, check_certificate, verify
from scarfinder.certify.counterexample import Counterexample, confirm_failure
from scarfinder.certify.prover.chain import ExactChain, get_min_length
from scarfinder.certify.prover.encoding import DirectWitness, EigenstateProof, PrimitiveCell, create_builder
from scarfinder.certify.prover.momentum import find_primitive_cell
from scarfinder.certify.prover.nonzero import (
    find_first_zero_length,
    find_nonzero_configuration,
    prove_nonzero,
)
from scarfinder.certify.prover.span import find_span_witnesses, iter_failures, iter_momentum_failures
from scarfinder.certify.prover.telescoping import find_telescoping_witnesses
from scarfinder.certify.prover.tree_search import Deadline, DeadlineError, SearchLimitError
from scarfinder.certify.theorem import JsonObject, encode_tensor
from scarfinder.certify.verification import FORMAT, VERSION, remove_unused_symbols
from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.exact.extension import FieldError
from scarfinder.files.paths import PathLike
from scarfinder.kernel import VerificationError
from scarfinder.model import limits
from scarfinder.model.claim import Claim, parse_claim, serialise_claim
from scarfinder.model.diagnostics import find_similar_parameter, find_unused_symbols
from scarfinder.model.io import load_claim
from scarfinder.model.operators import Word
from scarfinder.model.syntax import format_word

PROVED: Final = "proved"
REFUTED: Final = "refuted"
UNDECIDED: Final = "undecided"

_QUICK_STEPS_PER_SITE = 6  # of the first search for a counterexample
_QUICK_LENGTH_COUNT = 3  # lengths of that search with a momentum, whose closed span is large
_MAX_CHOICE_SEQUENCES = 64  # that are tried on one ring, for a momentum with choices
_MAX_UNCONFIRMED_FAILURES = 12  # residuals that cannot be told from zero, before the search stops
_SURVEY_LENGTH_COUNT = 14  # lengths that `narrow` tests before it chooses a progression
_MAX_NARROWING_PERIOD = 6  # the step of that progression, in steps of the claim's lengths
_MAX_NARROWING_ATTEMPTS = 4


@dataclass(frozen=True)
class Decision:
    """The result of `prove` or `narrow`.

    Attributes:
        result: "proved", with a `certificate`; "refuted", with a `counterexample`; or "undecided".
        reason: The statement that was proved, the counterexample in words, or why neither was found.
    """

    result: Literal["proved", "refuted", "undecided"]
    reason: str
    counterexample: Counterexample | None = None
    certificate: Certificate | None = None

    def summary(self) -> JsonObject:
        """Return the decision as `scarfinder prove --json` prints it."""
        return {
            "result": self.result,
            "reason": self.reason,
            "counterexample": self.counterexample and self.counterexample.summary(),
            "excluded": list(self.certificate.excluded) if self.certificate else [],
        }

    def _repr_markdown_(self) -> str | None:
        return self.certificate._repr_markdown_() if self.certificate else None


TIMED_OUT = Decision(UNDECIDED, "the time limit was reached")


class _RefutedError(Exception):
    """Ends a proof attempt from inside the search, with a confirmed counterexample."""

    def __init__(self, counterexample: Counterexample) -> None:
        self.counterexample = counterexample


class _UndecidedError(Exception):
    """Ends a proof attempt from inside the search. The message is the reason."""


class _ProofAttempt:
    """One attempt to prove the claim of `chain`. Its methods raise _RefutedError or _UndecidedError."""

    def __init__(self, chain: ExactChain) -> None:
        self.chain = chain
        self._unconfirmed_failures: list[Word] = []

    @cached_property
    def builder(self) -> CertificateBuilder:
        return create_builder(self.chain)

    def run(self) -> Decision:
        """Return "proved" with a verified certificate, or raise _RefutedError or _UndecidedError."""
        eigenstate_proof = self._prove_eigenstate()
        self._require_no_unconfirmed_failure()
        nonzero_proof = prove_nonzero(self.chain)
        self._refute_if_zero(nonzero_proof.zero_length)
        if not nonzero_proof.witnesses:
            raise _UndecidedError(
                "the eigenvalue equation and the constraint hold at every length, and the state is not zero "
                "on short chains, but no witness was found that it is never zero"
            )
        claim = self.chain.claim
        nonzero = msgspec.to_builtins(nonzero_proof.witnesses)
        witness = {**msgspec.to_builtins(eigenstate_proof), "nonzero": nonzero}
        header = {
            "format": FORMAT,
            "version": VERSION,
            "model": claim.model.data,
            "claim": serialise_claim(claim),
        }
        return self._verify_certificate(Certificate(header | self.builder.build_proof(witness, nonzero)))

    def _verify_certificate(self, certificate: Certificate) -> Decision:
        """Return "proved" for `certificate`, with its generators renamed as verification requires.

        Raises:
            _UndecidedError: `certificate` is too large, or does not verify.
            InputError: Its model is invalid.
        """
        if len(certificate.text()) > MAX_FILE_BYTES:
            raise _UndecidedError(f"a proof was found, but it is past the limit of {MAX_FILE_BYTES:,} bytes")
        self.chain.deadline.check()
        verification = verify(certificate)
        if verification.step == "model":
            raise InputError(verification.reason)
        if not verification.statement:
            raise _UndecidedError(f"the proof that was found does not verify: {verification.reason}")
        renamed_data = check_certificate(certificate).data
        if renamed_data["meaning"] != certificate.data["meaning"]:
            certificate = Certificate(copy.deepcopy(renamed_data))
        return Decision(PROVED, verification.statement, certificate=certificate)

    def _prove_eigenstate(self) -> EigenstateProof:
        """Return witnesses of the eigenvalue equation: a local identity, or else a closed span."""
        chain = self.chain
        witnesses = find_telescoping_witnesses(chain)
        proof = EigenstateProof(eigenstate=witnesses) if witnesses else self._prove_with_primitive_cell()
        if proof is None:
            self._search_short_chains()
            return EigenstateProof(eigenstate=find_span_witnesses(chain, self._handle_failure))
        for witness in proof.eigenstate:
            if isinstance(witness, DirectWitness):
                for word in iter_failures(chain, witness.length):
                    self._handle_failure(word)
        return proof

    def _prove_with_primitive_cell(self) -> EigenstateProof | None:
        """Return a local identity for a momentum's state whose cell is a power of one tensor, or None."""
        chain = self.chain
        primitive_cell = None if chain.phase is None else find_primitive_cell(chain)
        if primitive_cell is None:
            return None
        tensor, factor = primitive_cell
        claim = replace(chain.claim, cell=(tensor,), from_length=chain.lengths.first)
        witnesses = find_telescoping_witnesses(ExactChain(claim, chain.deadline, chain.field))
        encode_scalar = self.builder.encode_scalar
        root = PrimitiveCell(encode_tensor(tensor, encode_scalar), encode_scalar(factor))
        if not witnesses:
            return None
        needed_witnesses = [
            witness
            for witness in witnesses
            if not isinstance(witness, DirectWitness) or chain.claim.covers(witness.length)
        ]
        return EigenstateProof(root=root, eigenstate=needed_witnesses)

    def _search_short_chains(self) -> None:
        """Raise _RefutedError if a bounded search finds a counterexample on the shortest chains."""
        chain = self.chain
        with suppress(SearchLimitError):
            for index in range(1 if chain.phase is None else _QUICK_LENGTH_COUNT):
                length = chain.lengths.first + index * chain.lengths.step
                for word in iter_failures(chain, length, _QUICK_STEPS_PER_SITE):
                    self._handle_failure(word)
                if not find_nonzero_configuration(chain, length):
                    self._refute_if_zero(length)

    def _handle_failure(self, word: Word) -> None:
        """Raise _RefutedError if the residual on the configuration `word` is confirmed, else record `word`.

        Raises _UndecidedError once _MAX_UNCONFIRMED_FAILURES words are recorded.
        """
        counterexample = confirm_failure(self.chain, self.builder, word)
        if counterexample:
            self._refute_if_zero(find_first_zero_length(self.chain, counterexample.length))
            raise _RefutedError(counterexample)
        self._unconfirmed_failures.append(word)
        if len(self._unconfirmed_failures) >= _MAX_UNCONFIRMED_FAILURES:
            self._require_no_unconfirmed_failure()

    def _require_no_unconfirmed_failure(self) -> None:
        """Raise _UndecidedError if a recorded residual is neither provably zero nor provably nonzero."""
        if self._unconfirmed_failures:
            level_count = self.chain.model.levels
            levels = [index % level_count for index in self._unconfirmed_failures[0]]
            raise _UndecidedError(
                f"the residual on {format_word(levels, level_count)} is neither "
                "seen to be zero nor shown not to be; write constants that are equal in the same form"
            )

    def _refute_if_zero(self, zero_length: int | None) -> None:
        """Raise _RefutedError for ψ = 0 at `zero_length`. Do nothing if `zero_length` is None."""
        if zero_length is not None:
            self.builder.confirm_relations()
            raise _RefutedError(Counterexample("zero", zero_length))


def _decide_momentum_with_choices(claim: Claim, deadline: Deadline) -> Decision:
    """Raise _RefutedError if `claim` fails on a short ring, and otherwise return "undecided".

    A momentum's sum does not translate the sequence of choices, so the kernel cannot prove such a claim.
    """
    cell = tuple(tensor.options[0].tensor for tensor in claim.cell)
    for length in claim.lengths(limits.MAX_TENSORS)[:_QUICK_LENGTH_COUNT]:
        if math.prod(claim.count_choices(length)) > _MAX_CHOICE_SEQUENCES:
            break
        are_all_zero = True
        for choices in claim.sequences(length):
            tensors, energy_shift = claim.member(length, choices)
            member = replace(claim, head=tensors, cell=cell, tail=(), energy=claim.energy + energy_shift)
            attempt = _ProofAttempt(ExactChain(member, deadline))
            for word in iter_failures(attempt.chain, length):
                if counterexample := confirm_failure(attempt.chain, attempt.builder, word):
                    raise _RefutedError(replace(counterexample, choices=list(choices)))
            are_all_zero = are_all_zero and not find_nonzero_configuration(attempt.chain, length)
            if are_all_zero:
                attempt.builder.confirm_relations()
        if are_all_zero:
            raise _RefutedError(Counterexample("zero", length))
    return Decision(UNDECIDED, "a momentum together with choices is not proved; claim each choice alone")


def normalise_claim(claim: Claim | PathLike) -> Claim:
    """Return `claim`, or the claim in that file, as a certificate would state it and read it back.

    Unused symbols are removed, and a ring is at least as long as each term.

    Raises:
        InputError: An unused symbol could be a misspelling of one of the model's parameters.
    """
    if not isinstance(claim, Claim):
        claim = load_claim(claim)
    claim = replace(claim, symbols=tuple(dict.fromkeys(claim.symbols + claim.model.symbols)))
    for name in find_unused_symbols(claim):
        if parameter := find_similar_parameter(name, claim.model):
            hint = f"did you mean the model's parameter {quote_value(parameter)}?"
            raise InputError(f"nothing uses {quote_value(name)}; {hint}", None, "symbols")
    claim = remove_unused_symbols(replace(claim, from_length=get_min_length(claim)))
    return parse_claim(serialise_claim(claim), claim.model.data)


def _decide_claim(claim: Claim, deadline: Deadline) -> Decision:
    """Decide `claim`, a result of `normalise_claim`, before `deadline`."""
    try:
        if claim.momentum is not None and claim.has_choices:
            return _decide_momentum_with_choices(claim, deadline)
        return _ProofAttempt(ExactChain(claim, deadline)).run()
    except _RefutedError as error:
        return Decision(REFUTED, str(error.counterexample), error.counterexample)
    except DeadlineError:
        return TIMED_OUT
    except (_UndecidedError, FieldError) as error:
        return Decision(UNDECIDED, str(error))
    except VerificationError as error:
        return Decision(UNDECIDED, f"the claim is past what can be decided: {error}")


def prove(claim: Claim | PathLike, time_limit: float | None = None) -> Decision:
    """Decide a claim at every length that it covers.

    Args:
        claim: The claim, or the path of its file.
        time_limit: Seconds after which the result is "undecided". It is checked between arithmetic
            operations, and not during the final verification.

    Raises:
        InputError: The claim or its model is malformed.
    """
    deadline = Deadline(time_limit)
    with locate_errors(None if isinstance(claim, Claim) else claim):
        return _decide_claim(normalise_claim(claim), deadline)


def narrow(claim: Claim | PathLike, time_limit: float | None = None) -> Decision:
    """Like `prove`, but if only some lengths fail, prove the claim for an arithmetic progression of others.

    The certificate's claim says which lengths. If none is found, the result is that of `prove`.
    """
    deadline = Deadline(time_limit)
    with locate_errors(None if isinstance(claim, Claim) else claim):
        claim = normalise_claim(claim)
        original_decision = _decide_claim(claim, deadline)
    if original_decision.counterexample is None or (claim.momentum is not None and claim.has_choices):
        return original_decision
    refutations = [(claim, original_decision.counterexample)]
    attempt_count = 0
    with suppress(DeadlineError, FieldError):
        for refuted_claim, counterexample in refutations:  # `refutations` grows during the loop
            for candidate in _iter_narrower_claims(refuted_claim, counterexample.length, deadline):
                tensor_count = max(len(candidate.cell), len(candidate.tail))
                if tensor_count > limits.MAX_TENSORS or candidate.from_length > limits.MAX_LENGTH:
                    continue
                attempt_count += 1
                if attempt_count > _MAX_NARROWING_ATTEMPTS:
                    return original_decision
                decision = _decide_claim(candidate, deadline)
                if decision.result == PROVED:
                    return decision
                if decision.counterexample:
                    refutations.append((candidate, decision.counterexample))
    return original_decision


def _is_plausible_at(chain: ExactChain, length: int) -> bool:
    """Return whether ψ ≠ 0 on `length` sites, and a brief search finds no failure there."""
    iter_words = iter_failures if chain.phase is None else iter_momentum_failures
    with suppress(SearchLimitError):
        if next(iter_words(chain, length, _QUICK_STEPS_PER_SITE), None):
            return False
    return find_nonzero_configuration(chain, length) is not None


def _iter_narrower_claims(claim: Claim, failing_length: int, deadline: Deadline) -> Iterator[Claim]:
    """Yield `claim` restricted to progressions of lengths that avoid `failing_length`, smallest step first.

    The first few lengths are tested with `_is_plausible_at`, which raises DeadlineError after `deadline`. The
    claim that starts just past `failing_length` may be yielded first, untested.
    """
    chain = ExactChain(claim, deadline)
    cell_counts = [
        chain.first_cell_count + index * chain.cell_count_step for index in range(_SURVEY_LENGTH_COUNT)
    ]
    lengths = [chain.get_length(cell_count) for cell_count in cell_counts]
    is_beyond_survey = failing_length > lengths[-1]
    if is_beyond_survey or chain.phase is not None:  # a momentum's sum mostly fails on short rings alone
        yield replace(claim, from_length=failing_length + 1)
    if is_beyond_survey:
        return
    is_plausible = [length != failing_length and _is_plausible_at(chain, length) for length in lengths]
    for period in range(1, _MAX_NARROWING_PERIOD + 1):
        copy_count = period * chain.cell_count_step if period > 1 else 1  # of the old cell, in the new one
        # Prefer a first length that needs no extra cells in the tail.
        starts = sorted(range(_SURVEY_LENGTH_COUNT // 2 + 1), key=lambda k: cell_counts[k] % copy_count > 0)
        for start in starts:
            if start + period < _SURVEY_LENGTH_COUNT and all(is_plausible[start::period]):
                tail = claim.cell * (cell_counts[start] % copy_count) + claim.tail
                yield replace(claim, cell=claim.cell * copy_count, tail=tail, from_length=lengths[start])
                break
