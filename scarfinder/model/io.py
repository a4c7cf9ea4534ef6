"""Loading and saving model and claim files, and the template of a new model file.

A stored model is one inside a certificate or a catalogue. It may use legacy forms, which are ambiguous
notations that are refused in a user's file.
"""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from scarfinder.errors import InputError, format_suggestion, locate_errors, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.files.toml import format_toml, read_toml
from scarfinder.files.toml_repair import restore_windows_path
from scarfinder.files.writing import check_outputs, is_stream, write_atomic, write_side_file
from scarfinder.model.automaton import has_long_configurations
from scarfinder.model.builtin import list_built_in_names, load_built_in_data, resolve_family_member
from scarfinder.model.claim import Claim, parse_claim, reject_misplaced_claim_keys, serialise_claim
from scarfinder.model.definitions import apply_overrides
from scarfinder.model.hermiticity import check_hermitian
from scarfinder.model.model import Model, parse_model, parse_user_model
from scarfinder.model.scalars import to_file_value

type ModelLike = Model | PathLike | Mapping[str, Any]

_CATALOGUE_MODEL_PATH = re.compile(r"(?:.*/)?models/[a-z0-9-]+-[0-9a-f]{12}\.toml")

_TEMPLATE_HEADER = """\
# A scarfinder model. The Hamiltonian is the sum of the terms, projected on the allowed configurations.
# `scarfinder model check FILE` shows how this file is read, and `scarfinder discover FILE` searches it.
#
# Operators: Id, P = |0><0|, n = 1 - P, Sx, Sy, Sz, Sp, Sm, and for two levels X, Y, Z (Z = -1 on level 0).
# Numbers are exact: 0.3 is 3/10. Expressions have + - * / **, I, pi, sqrt, exp, cos, sin, cosh, sinh, tanh,
# and root(x**3 - x - 1, 1.32) for the root nearest that value. exp also takes an operator.
#
# Other sites: site = "fermion" has C, Cdag, N, and site = "boson 3" has B, Bdag, N. Under a heading [site],
# a line such as up = "fermion" or a = "spin 1/2" is one part of the site, and Cdag[j, up] acts on that part.
# Short forms: "Sp[j]*Sm[j+1] + hc", "S[j].S[j+1]", 'ketbra("01", "10")[j]',
# "sum(n[j]*n[j+r] / r**6, r, 1, 3)".

"""
_TEMPLATE_EXAMPLE = """\
description = "A blockaded spin-1 chain."

# Level k has m = -s + k. For sites that are not spins, write: levels = 3
spin = "1"

# Patterns that occur nowhere. A character is a site: a level, x for any level but 0, * for any level.
# A diagonal expression, such as "n[j] * n[j+1]", forbids the configurations on which it is not zero.
forbid = ["xx"]

# Each term is summed over every j at which it fits on the chain. Coefficients may be periodic, as (-1)**j.
bulk = [
  "P[j-1] * h[j] * P[j+1]",
]

# Like bulk, but with any real coefficient at each j. An exact state must be annihilated by each such term.
# disorder = ["n[j] * n[j+2]"]

# Open chains only. In left, j is the first site, and in right the last.
left = ["h[j] * P[j+1]"]
right = ["P[j-1] * h[j]"]

# Numbers or expressions. --set Delta=1/2 overrides one.
[parameters]
Omega = 1
Delta = 0

# Operators on one site: an expression in other operators and ketbra(a, b), or a matrix.
[operators]
h = "Omega * Sx + Delta * Sz"
# shift = [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
"""


def _derive_model_name(path: Path) -> str:
    """Return the stem of `path`, with any bytes that are not valid Unicode replaced."""
    return path.stem.encode(errors="replace").decode()


def _load_model_data(
    data: Mapping[str, Any], source: str | None, overrides: Mapping[str, object], is_stored: bool
) -> Model:
    """Parse a model's `data` with `overrides`, and check that it is Hermitian and allows long chains.

    Legacy forms are accepted only if the model `is_stored`. `source` names it in error messages.
    """
    with locate_errors(source):
        data = apply_overrides(data, overrides)
        model = parse_model(data, source=source) if is_stored else parse_user_model(data, source)
        if not has_long_configurations(model):
            raise InputError("the constraint leaves no configuration on a long chain", place="forbid")
        check_hermitian(model)
    return model


def _load_named_model(name: str, directory: Path, overrides: Mapping[str, object], is_stored: bool) -> Model:
    """Load the file `name` relative to `directory` or, if there is none, the built-in model `name`.

    `overrides` set parameters. Legacy forms are accepted if `is_stored`, or if the path has the form
    models/NAME-DIGEST.toml of a catalogue's model files.
    """
    path = directory / name
    if os.path.isfile(path):
        is_stored = is_stored or _CATALOGUE_MODEL_PATH.fullmatch(path.absolute().as_posix()) is not None
        file_data = {"name": _derive_model_name(path), **read_toml(path)}
        return _load_model_data(file_data, str(path), overrides, is_stored)
    name, overrides = resolve_family_member(name, overrides)
    data = load_built_in_data(name)
    if data is None:
        names = list_built_in_names()
        hint = format_suggestion(name, names) or f"; the built-in models are {', '.join(names)}"
        if os.path.isfile(f"{path}.toml"):
            hint = f"; did you mean {quote_value(name + '.toml', 200)}?"
        raise InputError(f"{quote_value(name, 200)} is neither a file nor a built-in model{hint}")
    return _load_model_data(data, name, overrides, is_stored)


def load_model(model: ModelLike, overrides: Mapping[str, object] | None = None) -> Model:
    """Read a model exactly, and check that it is Hermitian.

    Args:
        model: A path, the name of a built-in model, a dictionary with a model file's keys, or a Model.
            Without `overrides`, a Model is returned unchanged and is not checked again.
        overrides: Values for parameters, as in {"z": 3}.

    Raises:
        InputError: If the model is invalid or ambiguous, with the position and the cause.
    """
    overrides = to_file_value(overrides or {})
    if isinstance(model, Model):
        return _load_model_data(model.data, model.source, overrides, is_stored=True) if overrides else model
    if isinstance(model, Mapping):
        return _load_model_data(to_file_value(model), None, overrides, is_stored=False)
    return _load_named_model(os.fspath(model), Path(), overrides, is_stored=False)


def load_stored_model(data: Mapping[str, Any]) -> Model:
    """Like `load_model`, for the `data` in a certificate or an entry, which may use legacy forms."""
    return _load_model_data(to_file_value(data), None, {}, is_stored=True)


def _load_claim_file(path: PathLike, overrides: Mapping[str, object] | None, is_stored: bool) -> Claim:
    """Load the claim file at `path` and its model with `overrides`; `is_stored` accepts legacy forms."""
    data = read_toml(path)
    with locate_errors(path):
        reject_misplaced_claim_keys(data)
        if "bulk" in data:
            raise InputError("this is a model, and a claim is expected here")
    with locate_errors(path, "model"):
        name = data.get("model")
        if not isinstance(name, str):
            raise InputError("a claim names its model: a path from this file, or a built-in model's name")
        directory = Path(path).parent
        if not os.path.isfile(directory / name):
            name = restore_windows_path(name)
        model = _load_named_model(name, directory, to_file_value(overrides or {}), is_stored)
    claim = parse_claim(data, model.data, source=path)
    return replace(claim, input_files=(os.fspath(path), *model.input_files))


def load_claim(path: PathLike, overrides: Mapping[str, object] | None = None) -> Claim:
    """Read the claim file at `path` and its model, whose parameters `overrides` may set."""
    return _load_claim_file(path, overrides, is_stored=False)


def load_stored_claim(path: PathLike, overrides: Mapping[str, object] | None = None) -> Claim:
    """Like `load_claim`, for a claim file of a catalogue, whose model may use legacy forms."""
    return _load_claim_file(path, overrides, is_stored=True)


def format_model(model: Model) -> str:
    """Return the TOML text of the model's file."""
    return format_toml(model.data)


def format_claim(claim: Claim, model_reference: str) -> str:
    """Return the TOML text of the claim's file, with `model_reference` as the model's path or name."""
    return format_toml({"version": 1, "model": model_reference, **serialise_claim(claim)})


def save_model(model: ModelLike, path: PathLike) -> Path:
    """Write `model` to a file that `load_model` reads back as the same model, and return its `path`."""
    return write_atomic(path, format_model(load_model(model)))


def save_claim(claim: Claim, path: PathLike, model_path: PathLike | None = None) -> Path:
    """Write a claim file and the model file that it names, and return the path of the claim file.

    Args:
        claim: The claim to save.
        path: The claim file. It may be the one that `claim` was loaded from, but not that claim's model file.
        model_path: The model file. The default is NAME.model.toml beside the claim file; an existing file of
            that name is replaced only if this function wrote it.
    """
    claim_file = Path(path)
    check_outputs(claim_file, inputs=claim.input_files[1:])
    if model_path is None:
        model_file = claim_file.with_suffix(".model.toml")
        check_outputs(claim_file, side_files=[model_file])
        write_side_file(model_file, format_model(claim.model))
    else:
        check_outputs(model_path, inputs=claim.input_files[:1])
        check_outputs(claim_file, model_path)
        model_file = write_atomic(model_path, format_model(claim.model))
    model_reference = Path(os.path.relpath(model_file, claim_file.parent)).as_posix()
    return write_atomic(claim_file, format_claim(claim, model_reference))


def render_model_template(name: str = "my-model", like: ModelLike | None = None) -> str:
    """Return the text of a commented model file called `name`: an example, or a copy of the model `like`."""
    if like is None:
        return _TEMPLATE_HEADER + format_toml({"version": 1, "name": name}) + _TEMPLATE_EXAMPLE
    return _TEMPLATE_HEADER + format_toml({**load_model(like).data, "name": name})


def new_model(path: PathLike, like: ModelLike | None = None) -> Path:
    """Write a commented model file to start from, and return its path.

    Args:
        path: The new file, which must not exist. .toml is appended if it has no suffix. A pipe or a device
            is written through.
        like: A model to copy instead of the example.
    """
    if is_stream(Path(path)):
        return write_atomic(path, render_model_template(like=like))
    target = Path(path) if Path(path).suffix else Path(f"{Path(path)}.toml")
    if os.path.lexists(target) or os.path.isdir(path):
        raise InputError("this already exists; choose another name", path if os.path.isdir(path) else target)
    return write_atomic(target, render_model_template(_derive_model_name(target), like))
