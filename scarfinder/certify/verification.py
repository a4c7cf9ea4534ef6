"""The whole check of a certificate: the kernel's, and then that its theorem is what its text means.

The statement that a valid certificate proves is generated here from what was checked, and is never stored.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import sympy as sp

from scarfinder import kernel
from scarfinder.certify.meaning import (
    Meaning,
    find_generator_renames,
    get_reserved_names,
    parse_meaning,
    rename_generators,
)
from scarfinder.certify.migration import migrate_version_1
from scarfinder.certify.theorem import JsonObject
from scarfinder.errors import InputError, quote_value
from scarfinder.kernel import VerificationError, require, require_keys, require_type
from scarfinder.model.claim import Claim, find_covered_lengths, parse_claim
from scarfinder.model.diagnostics import find_unused_symbols
from scarfinder.model.io import load_stored_model
from scarfinder.model.scalars import format_scalar

FORMAT = "scarfinder-certificate"
VERSION = 2
FERMION_CONVENTION = (
    "A configuration is the product of its creation operators, in the order of sites and then of parts, on "
    "the vacuum; on a ring, a fermion that is carried across the seam passes all the others."
)


@dataclass(frozen=True)
class CheckedCertificate:
    """A valid certificate, and the results of checking it.

    Attributes:
        data: The file's content in the current version, with each symbol's generator named after it.
        statement: What it proves, in a few sentences.
    """

    data: JsonObject
    meaning: Meaning
    balls: kernel.GeneratorBalls
    statement: str


@contextmanager
def label_errors(step: str, overwrite: bool = True) -> Iterator[None]:
    """Convert an InputError or a RecursionError in the block to a VerificationError at `step`.

    Exceptions of other types propagate.

    Args:
        overwrite: Whether a VerificationError gets `step` too, instead of keeping its own.
    """
    try:
        yield
    except VerificationError as error:
        if overwrite:
            error.step = step
        raise
    except (InputError, RecursionError) as error:
        reason = str(error) if isinstance(error, InputError) else "a value is nested too deeply"
        failure = VerificationError(reason)
        failure.step = step
        raise failure from None


def _get_state_symbols(claim: Claim) -> set[str]:
    """Return the names of the symbols in the tensors and boundary vectors of `claim`."""
    values = [*(claim.left or ()), *(claim.right or ())]
    for tensor in claim.head + claim.cell + claim.tail:
        for option in tensor.options:
            values += option.tensor.matrices.values()
    return {symbol.name for value in values for symbol in value.free_symbols}


def remove_unused_symbols(claim: Claim) -> Claim:
    """Return `claim` without the symbols that nothing uses, and without a tower that no tensor depends on."""
    if claim.tower and claim.tower.symbol not in _get_state_symbols(claim):
        claim = replace(claim, tower=None)
    unused_names = find_unused_symbols(claim)
    if not unused_names:
        return claim
    model = claim.model.with_symbols(name for name in claim.model.symbols if name not in unused_names)
    symbols = tuple(name for name in claim.symbols if name not in unused_names)
    return replace(claim, model=model, symbols=symbols)


def parse_certificate_claim(data: Any) -> Claim:
    """Check the top-level keys of the certificate `data`, and return its claim, with all its symbols."""
    with label_errors("format"):
        version = require_type(data, dict, "a certificate").get("version")
        require(
            data.get("format") == FORMAT and type(version) is int and 1 <= version <= VERSION,
            f"this is not a version from 1 to {VERSION} of the format {FORMAT}",
        )
        keys = "format version model claim excluded witness"
        require_keys(data, keys if version == 1 else f"{keys} meaning theorem")
        require_type(data["claim"], dict, "the claim")
        require("model" not in data["claim"], "the claim names a model of its own")
    with label_errors("statement"):
        return parse_claim(data["claim"], data["model"])


def check_data(data: Any) -> CheckedCertificate:
    """Check that `data`, the parsed JSON of a certificate of any version, proves its claim.

    Raises:
        VerificationError: It does not.
    """
    claim = parse_certificate_claim(data)
    try:
        if data["version"] == VERSION:
            return _check_current_version(data, claim)
        return _check_version_1(data, claim)
    except VerificationError as error:
        corrections = claim.model.changed_interpretations
        if corrections and error.step != "format":
            error.args = (" ".join([f"{error}. The proof may rest on a misreading:", *corrections]),)
        raise


def _check_version_1(data: JsonObject, claim: Claim) -> CheckedCertificate:
    """Migrate `data` and check it, with finer balls if the coarsest cannot show that the state is nonzero."""

    def check_migrated(refine_balls: bool) -> CheckedCertificate:
        with label_errors("numbers", overwrite=False):
            migrated = migrate_version_1(data, claim, refine_balls)
        return _check_current_version(migrated, claim)

    try:
        return check_migrated(refine_balls=False)
    except VerificationError as error:
        if error.step != "nonzero":
            raise
    return check_migrated(refine_balls=True)


def _check_current_version(data: JsonObject, claim: Claim) -> CheckedCertificate:
    """Check the certificate `data`, of the current version, whose parsed text is `claim`.

    This runs the kernel, compares the theorem with `claim`, and checks "excluded" and the model. If
    generators must be renamed, the renamed data is checked again. Raises VerificationError on failure.
    """
    theorem, witness = data["theorem"], data["witness"]
    balls = kernel.check(theorem, witness)
    with label_errors("numbers"):
        meaning = parse_meaning(claim, balls.ring, data["meaning"])
        meaning.check_balls(balls, witness["sample"], data["meaning"]["point"])
        renames = find_generator_renames(meaning)
    with label_errors("statement"):
        expected = {
            "generators": theorem["generators"],
            "discs": theorem["discs"],
            **meaning.encode_theorem(),
        }
    if expected != theorem:
        kernel.check(expected, witness)  # if the witness fails for the text, that is the better reason
        key = min(key for key in {*expected, *theorem} if expected.get(key) != theorem.get(key))
        raise VerificationError(
            f'the theorem\'s "{key}" is not what the text of the model and the claim means'
        )
    if renames:
        return _check_current_version(rename_generators(data, renames), claim)
    with label_errors("conditions"):
        excluded = meaning.check_excluded(balls, data["excluded"])
    with label_errors("model"):
        _validate_model(json.dumps(data["model"]))
        if not kernel.has_tower_dependence(theorem, balls.ring):
            claim = replace(claim, tower=None)
        statement = format_statement(remove_unused_symbols(claim), excluded)
    return CheckedCertificate(data, meaning, balls, statement)


@lru_cache(maxsize=64)
def _validate_model(model_json: str) -> None:
    """Raise InputError if the model in `model_json` is invalid, for example not Hermitian."""
    load_stored_model(json.loads(model_json))


def format_statement(claim: Claim, excluded: Sequence[sp.Expr]) -> str:
    """Return what a certificate of `claim` proves, in a few sentences.

    Args:
        claim: Without unused symbols.
        excluded: The expressions in its symbols that must not be zero.
    """
    model = claim.model
    first_length, step = find_covered_lengths(claim)
    lengths = ", ".join(str(first_length + index * step) for index in range(3))
    boundary = "ring" if claim.boundary == "ring" else "open chain"
    name = quote_value(re.sub('["“”„‟«»″＂]', "'", model.name))  # so that the name cannot close its quotes
    sentences = [f"On the {boundary} of {name}, at every length L = {lengths}, ..., {_describe_state(claim)}"]
    if claim.tower:
        sentences.append(f"The proof does not say which powers of {claim.tower.symbol} occur.")
    if claim.symbols:
        sentences.append(_describe_symbol_values(claim, excluded))
    fixed_parameters = [
        f"{parameter} = {format_scalar(value)}"
        for parameter, value in model.parameters.items()
        if parameter not in claim.symbols
    ]
    if fixed_parameters:
        sentences.append(f"The model has {', '.join(fixed_parameters)}.")
    sentences += model.legacy_form_notes
    if model.disorder:
        sentences.append(
            "Each term of the disorder annihilates the state at every j, so its coefficients are free."
        )
    if model.has_fermions:
        sentences.append(FERMION_CONVENTION)
    return " ".join(sentences)


def _describe_state(claim: Claim) -> str:
    """Return the main clause of the statement: that the state is a nonzero eigenstate, and of what energy.

    For a tower, the eigenstates are the nonzero coefficients of the powers of its symbol. With choices, the
    clause covers every sequence of choices, and a second sentence says that at least one is nonzero.
    """
    energy = format_scalar(claim.energy)
    members = None
    if claim.tower:
        reserved_names = get_reserved_names(claim)
        power = next(name for name in ("n", "k", "m", "(power)") if name not in reserved_names)
        energy += f" + {power}*({format_scalar(claim.tower.spacing)})"
        members = f"each nonzero coefficient of {claim.tower.symbol}^{power}"
    if claim.has_choices:
        predicate = f"{members} is an eigenstate" if members else "zero or an eigenstate"
        return (
            f"the state of every sequence of choices is inside the constraint, and {predicate} of energy "
            f"{energy} plus the choices' energies. At each of those lengths, some sequence is not zero."
        )
    state = (
        "the state" if claim.momentum is None else f"the state of momentum {format_scalar(claim.momentum)}"
    )
    predicate = f"{members} is an eigenstate" if members else "is an eigenstate"
    return f"{state} is nonzero and inside the constraint, and {predicate} of energy {energy}."


def _describe_symbol_values(claim: Claim, excluded: Sequence[sp.Expr]) -> str:
    """Return the sentence on the values of the symbols for which the statement holds."""
    real_names = [name for name in claim.symbols if name in claim.model.real_symbols]
    complex_names = [name for name in claim.symbols if name not in real_names]
    domains = []
    if complex_names:
        domains.append(f"all values of {', '.join(complex_names)}")
    if real_names:
        domains.append(f"all real values of {', '.join(real_names)}")
    sentence = f"This holds for {' and '.join(domains)}"
    if excluded:
        sentence += " except where " + " or ".join(f"{format_scalar(value)} = 0" for value in excluded)
    return sentence + "."
