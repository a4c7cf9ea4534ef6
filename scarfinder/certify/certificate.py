"""The certificate file, the public functions that verify it, and its export as a standalone checker."""

import copy
import json
import textwrap
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from scarfinder import kernel
from scarfinder.certify.meaning import get_reserved_names, get_symbol_name
from scarfinder.certify.theorem import JsonObject
from scarfinder.certify.verification import (
    VERSION,
    CheckedCertificate,
    check_data,
    label_errors,
    parse_certificate_claim,
    remove_unused_symbols,
)
from scarfinder.display import get_renderer
from scarfinder.errors import InputError, locate_errors
from scarfinder.files.paths import PathLike
from scarfinder.files.reading import parse_json, read_json
from scarfinder.files.writing import write_atomic
from scarfinder.kernel import VerificationError
from scarfinder.model.claim import Claim
from scarfinder.model.scalars import format_scalar

MAX_FILE_BYTES = 32_000_000
_LINE_WIDTH = 110
_COMPACT_DEPTH = 4  # of nesting, from which JSON has no spaces; deeper values are never split into lines


@dataclass(frozen=True)
class Certificate:
    """A model, a claim and their proof. It may be invalid: only `verify` checks it.

    Attributes:
        data: The parsed JSON of the file, whose keys docs/certificates.md lists.
    """

    data: JsonObject

    @classmethod
    def load(cls, path: PathLike) -> Certificate:
        """Read the file at `path` without verifying it.

        Raises:
            InputError: It is not a JSON object, or has a format version that is too new.
        """
        data = read_json(path, MAX_FILE_BYTES)
        if not isinstance(data, dict):
            raise InputError("a certificate is a JSON object, as `scarfinder prove -o` writes it", path)
        if type(data.get("version")) is int and data["version"] > VERSION:
            raise InputError(f"format version {data['version']} needs a later scarfinder", path, "version")
        return cls(data)

    @cached_property
    def claim(self) -> Claim:
        """The claim, without unused symbols. Raises InputError if its text cannot be parsed."""
        try:
            return remove_unused_symbols(parse_certificate_claim(self.data))
        except VerificationError as error:
            raise InputError(f"the certificate is malformed: {error}") from None

    @property
    def excluded(self) -> tuple[str, ...]:
        """Expressions in the claim's symbols. Nothing is claimed where one of them is zero.

        The tuple is empty if the key "excluded" is missing or is not a list.
        """
        excluded = self.data.get("excluded")
        return tuple(map(str, excluded)) if isinstance(excluded, list) else ()

    def text(self) -> str:
        """Return the text of the file."""
        return _format_json(self.data, 0) + "\n"

    def save(self, path: PathLike) -> Path:
        """Write the file to `path` atomically, and return that path."""
        return write_atomic(path, self.text())

    def __repr__(self) -> str:
        return f"<Certificate of {len(json.dumps(self.data, default=str)):,} characters>"

    def _repr_markdown_(self) -> str:
        return get_renderer().render_certificate_markdown(self)

    def _repr_latex_(self) -> str:
        return get_renderer().render_certificate_latex(self)


def _format_json(value: Any, depth: int) -> str:
    """Return `value`, nested `depth` levels deep, as JSON with a line for each entry of the outer levels."""
    one_line = json.dumps(value, separators=(", ", ": ") if depth < _COMPACT_DEPTH else (",", ":"))
    if depth + len(one_line) <= _LINE_WIDTH or depth > _COMPACT_DEPTH or not isinstance(value, dict | list):
        return one_line
    if isinstance(value, dict):
        entries = [f"{json.dumps(key)}: {_format_json(item, depth + 1)}" for key, item in value.items()]
    else:
        entries = [_format_json(item, depth + 1) for item in value]
    indent = " " * depth
    body = ",\n".join(f"{indent} {entry}" for entry in entries)
    return f"{one_line[0]}\n{body}\n{indent}{one_line[-1]}"


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. It is true if and only if `valid`.

    Attributes:
        step: For an invalid certificate, the stage that failed: "format", "statement", "numbers",
            "eigenstate", "nonzero", "conditions" or "model".
        reason: Why that stage failed.
        statement: For a valid certificate, what it proves.
    """

    valid: bool
    step: str | None = None
    reason: str = ""
    statement: str | None = None

    def __bool__(self) -> bool:
        return self.valid

    def summary(self) -> JsonObject:
        """Return the fields as `scarfinder verify --json` prints them."""
        return asdict(self)


def _load_if_path(certificate: Certificate | PathLike) -> Certificate:
    return certificate if isinstance(certificate, Certificate) else Certificate.load(certificate)


def check_certificate(certificate: Certificate | PathLike) -> CheckedCertificate:
    """Verify `certificate`, and return the results of the check. They are cached, so do not modify them.

    Raises:
        VerificationError: It is not valid.
        InputError: It is a path that `Certificate.load` refuses.
    """
    data = _load_if_path(certificate).data
    with label_errors("format"):
        try:
            text = json.dumps(data)
        except TypeError, ValueError, RecursionError:
            raise VerificationError("the certificate is not serialisable as JSON") from None
    return _check_json(text)


@lru_cache(maxsize=4)  # proving, storing and rendering each ask about the same certificate
def _check_json(text: str) -> CheckedCertificate:
    """Return `check_data` of the certificate in the JSON `text`."""
    with label_errors("format"):
        data = parse_json(text)
    return check_data(data)


def verify(certificate: Certificate | PathLike) -> Verification:
    """Check a certificate, or the file at a path, with no search and no other file.

    An invalid certificate gives a false `Verification`, and raises nothing.

    Raises:
        InputError: The file cannot be read, is not a JSON object, or has a format version that is too new.
    """
    try:
        checked = check_certificate(certificate)
    except VerificationError as error:
        return Verification(False, error.step, str(error))
    return Verification(True, reason="every step holds", statement=checked.statement)


def require_valid(certificate: Certificate | PathLike) -> Certificate:
    """Return `certificate`, loaded if it is a path. Raises InputError if it does not verify."""
    with locate_errors(None if isinstance(certificate, Certificate) else certificate):
        certificate = _load_if_path(certificate)
        verification = verify(certificate)
        if not verification:
            raise InputError(
                f"the certificate does not verify: {verification.reason}", None, verification.step
            )
    return certificate


def upgrade(certificate: Certificate | PathLike) -> Certificate:
    """Return `certificate` in the current format version. Raises InputError if it does not verify."""
    certificate = require_valid(certificate)
    if certificate.data["version"] == VERSION:
        return certificate
    return Certificate(copy.deepcopy(check_certificate(certificate).data))


def format_kernel_statement(certificate: Certificate | PathLike) -> str:
    """Return the theorem entry by entry, as the kernel prints it, and the values of its generators.

    Raises:
        InputError: `certificate` does not verify.
    """
    checked = check_certificate(require_valid(certificate))
    meaning = checked.meaning
    reserved_names = get_reserved_names(meaning.claim)
    lines = list(kernel.format_theorem(checked.data["theorem"], checked.balls, reserved_names))
    for index, atom in meaning.atoms.items():
        if get_symbol_name(atom) is None:
            lines.append(
                f"In the model and the claim, {meaning.ring.names[index]} is {format_scalar(atom.value)}."
            )
    return "\n".join(lines)


_SCRIPT_HEADER = """#!/usr/bin/env python3
# Checks a scarfinder certificate. It needs Python 3.9 or later, and nothing else.
#
#     python -I -S THIS_FILE                    checks the data at the end of this file
#     python -I -S THIS_FILE CERTIFICATE.json   checks another certificate of version 2
#
# It prints the theorem that it has checked. The exit status is 0 if that is proved, and 1 if not.
# It does not read the text of a model or a claim: `scarfinder verify` checks that the data means that.
# First comes scarfinder's kernel, unchanged. The data was written for this statement:
#
"""

_SCRIPT_MAIN = '''

def require_unique_keys(pairs):
    """Return the JSON object with these (key, value) pairs, which must not repeat a key."""
    require(len(dict(pairs)) == len(pairs), "a key appears twice")
    return dict(pairs)


def require_matching_names(data):
    """Require that a generator named like a symbol of the claim is listed as that symbol."""
    if "meaning" not in data or "claim" not in data:
        return
    meaning = require_type(data["meaning"], dict, "the meaning")
    claim = require_type(data["claim"], dict, "the claim")
    values = require_type(meaning.get("values"), dict, "the values")
    for name in require_type(claim.get("symbols", []), list, "the symbols"):
        expected = {"base": require_type(name, str, "a symbol"), "exponent": "1"}
        reason = f"the generator named {name!r:.70} is not the symbol of that name"
        require(values.get(name, expected) == expected, reason)


def main():
    import json
    import pathlib
    import sys

    sys.stdout.reconfigure(errors="backslashreplace")
    try:
        text = pathlib.Path(sys.argv[1]).read_bytes() if sys.argv[1:] else CERTIFICATE
        data = json.loads(text, object_pairs_hook=require_unique_keys)
        require_keys(data, "theorem witness", ["format", "version", "model", "claim", "excluded", "meaning"])
        balls = check(data["theorem"], data["witness"])
        require_matching_names(data)
    except (OSError, ValueError, RecursionError) as error:
        sys.exit(f"cannot read the certificate: {error}")
    except VerificationError as error:
        sys.exit(f"INVALID at the step {error.step}: {error}")
    print("valid:", *format_theorem(data["theorem"], balls), sep="\\n")
    if sys.argv[1:]:
        print("The file's model and claim were not read: `scarfinder verify` compares them with this.")


if __name__ == "__main__":
    main()
'''


def checker_script(certificate: Certificate | PathLike) -> str:
    """Return the source of a Python script that checks `certificate` and prints its theorem.

    Raises:
        InputError: `certificate` does not verify.
    """
    checked = check_certificate(require_valid(certificate))
    data_json = Certificate({key: checked.data[key] for key in ("theorem", "witness")}).text()
    comment = textwrap.fill(checked.statement, 110, initial_indent="#     ", subsequent_indent="#     ")
    kernel_source = Path(kernel.__file__).read_text(encoding="utf-8")
    # The kernel has accepted every string of the data, and it accepts none with a quotation mark.
    return (
        f"{_SCRIPT_HEADER}{comment}\n\n{kernel_source}\n\nCERTIFICATE = r'''\n{data_json}'''\n{_SCRIPT_MAIN}"
    )
