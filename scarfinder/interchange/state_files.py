"""Files of numeric states and operators. `WRITERS` lists the formats; input is detected by signature."""

import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any, Literal, NamedTuple

from scarfinder.errors import InputError, format_suggestion, locate_errors, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import check_outputs, write_atomic
from scarfinder.interchange.basis_order import LEVEL_ORDER, UP_DOWN_ORDER, SiteKind, convert_level_order
from scarfinder.interchange.dependencies import import_optional
from scarfinder.interchange.hdf5 import Hdf5Node, find_group
from scarfinder.interchange.itensor import (
    encode_itensor,
    is_itensor_state,
    read_itensor_site_kinds,
    read_itensor_state,
)
from scarfinder.interchange.numpy_arrays import (
    ArrayLayout,
    encode_npz,
    read_npy,
    read_npz,
    read_npz_model,
    to_numpy,
)
from scarfinder.interchange.quimb_states import QUIMB_LEGS, build_quimb_arrays
from scarfinder.interchange.tenpy_file import (
    encode_tenpy,
    is_tenpy_operator,
    is_tenpy_state,
    read_tenpy_operator,
    read_tenpy_site_kinds,
    read_tenpy_state,
)
from scarfinder.interchange.tenpy_objects import create_default_site, create_model_site
from scarfinder.model.automaton import build_bond_automaton
from scarfinder.model.io import ModelLike, load_model
from scarfinder.model.model import Model
from scarfinder.tensors.mpo import MPO, compute_leakage
from scarfinder.tensors.mps import MPS
from scarfinder.tolerances import CONSTRAINT_LEAKAGE_TOLERANCE, CONSTRAINT_VIOLATION_THRESHOLD

type FileKind = Literal["npz", "npy", "hdf5"]

_PICKLE_SIGNATURES = (b"\x80", b"\x1f\x8b")  # Uncompressed, and compressed by gzip.
_SIGNATURES: dict[bytes, FileKind] = {
    b"PK": "npz",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "hdf5",
}
# What NumPy and h5py raise for a file that is truncated, or does not follow its format.
_CORRUPT_FILE_ERRORS = (
    *(ValueError, TypeError, LookupError, AttributeError, OverflowError, RuntimeError, SyntaxError),
    *(OSError, EOFError, TokenError, zipfile.BadZipFile, zlib.error),
)


class _FileContents(NamedTuple):
    """The input of a writer: the compressed `state`, and the arguments of `write_state`."""

    state: MPS
    order: str
    metadata: dict[str, Any]
    model: Model | None
    conserve: str | None


class StateWriter(NamedTuple):
    """A file format for numeric states.

    Attributes:
        suffix: The end of a file name that implies the format.
        encode: Returns the bytes of the file.
        loading_code: Code that loads the file at {path}, shown to the user.
        order: The order of a spin's levels in the file.
    """

    suffix: str
    encode: Callable[[_FileContents], bytes]
    loading_code: str
    order: str = UP_DOWN_ORDER


def _encode_numpy_file(contents: _FileContents) -> bytes:
    metadata = {**contents.metadata, "order": contents.order, "legs": "lpr"}
    return encode_npz(to_numpy(contents.state, order=contents.order), metadata)


def _encode_quimb_file(contents: _FileContents) -> bytes:
    metadata = {**contents.metadata, "order": contents.order, "legs": QUIMB_LEGS}
    return encode_npz(build_quimb_arrays(contents.state, contents.order), metadata)


def _encode_tenpy_file(contents: _FileContents) -> bytes:
    """Return a TeNPy file: on fermion sites if the model has fermions, else spins or bosons by the order."""
    state, order, metadata, model, conserve = contents
    if model and model.has_fermions:
        return encode_tenpy(state, create_model_site(model, conserve), metadata, model)
    return encode_tenpy(state, create_default_site(state.levels, order, conserve), metadata, None)


def _encode_itensor_file(contents: _FileContents) -> bytes:
    return encode_itensor(contents.state, contents.order, contents.metadata)


_NUMPY_LOADING_CODE = (
    'data = numpy.load({path!r}); arrays = [data[f"site_{{k}}"] for k in range(data["length"])]'
)
WRITERS = {
    "numpy": StateWriter(".npz", _encode_numpy_file, _NUMPY_LOADING_CODE, LEVEL_ORDER),
    "tenpy": StateWriter(".tenpy.h5", _encode_tenpy_file, 'psi = tenpy.tools.hdf5_io.load({path!r})["psi"]'),
    "quimb": StateWriter(
        ".quimb.npz",
        _encode_quimb_file,
        _NUMPY_LOADING_CODE + "; psi = quimb.tensor.MatrixProductState(arrays)",
    ),
    "itensor": StateWriter(
        ".itensor.h5", _encode_itensor_file, 'psi = h5open(file -> read(file, "psi", MPS), "{path}")'
    ),
}
FORMAT_SUFFIXES = {name: writer.suffix for name, writer in WRITERS.items()} | {"latex": ".tex"}


def resolve_format(format: str | None, path: PathLike) -> str:
    """Return `format` after validating it or, if it is None, the format that the suffix of `path` implies."""
    if format is None:
        file_name = os.fspath(path).lower()
        matching = [name for name, suffix in FORMAT_SUFFIXES.items() if file_name.endswith(suffix)]
        if not matching:
            suffixes = ", ".join(FORMAT_SUFFIXES.values())
            raise InputError(f"give a format, or end the name with one of {suffixes}", path)
        return max(matching, key=lambda name: len(FORMAT_SUFFIXES[name]))
    if format not in FORMAT_SUFFIXES:
        hint = format_suggestion(format, FORMAT_SUFFIXES) or f"; the formats are {', '.join(FORMAT_SUFFIXES)}"
        raise InputError(f"{quote_value(format)} is not a format{hint}")
    return format


def get_default_level_order(format: str, model: Model | None) -> str:
    """Return the order in which `format` lists a spin's levels, or "levels" if `model` is not a spin chain.

    A `model` of None is taken to be a spin chain.
    """
    has_spins = format in WRITERS and (model is None or model.spin is not None)
    return WRITERS[format].order if has_spins else LEVEL_ORDER


def write_state(
    state: MPS,
    path: PathLike,
    format: str | None = None,
    *,
    order: str | None = None,
    conserve: str | None = None,
    notes: Mapping[str, Any] | None = None,
    model: Model | None = None,
) -> Path:
    """Write `state`, normalised and compressed, to `path`, and return that path.

    Args:
        state: The state to write.
        path: The output file.
        format: "numpy", "tenpy", "quimb" or "itensor". By default, the suffix of `path` decides.
        order: "levels" or "up-down". For sites that are not spins, pass "levels" or a `model`.
        conserve: The charge that TeNPy's sites conserve.
        notes: Scalars to store beside the state.
        model: Selects the kind of site, such as TeNPy's sites for fermions.
    """
    format = resolve_format(format, path)
    if conserve and format != "tenpy":
        raise InputError("only the format tenpy conserves a charge")
    if format not in WRITERS:
        raise InputError("LaTeX is for exact states: fit this one first, with scarfinder fit")
    check_outputs(path, inputs=model.input_files if model else ())
    contents = _FileContents(
        state.compress(), order or get_default_level_order(format, model), dict(notes or {}), model, conserve
    )
    return write_atomic(path, WRITERS[format].encode(contents))


def detect_file_kind(path: PathLike) -> FileKind | None:
    """Return "npz", "npy" or "hdf5" from the first bytes of `path`, or None. A pickle raises InputError."""
    try:
        with open(path, "rb") as stream:
            header = stream.read(8)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    if header.startswith(_PICKLE_SIGNATURES):
        raise InputError(
            "this looks like a pickle, which can run code when it is read. If you trust it, load it in "
            "Python, and pass it through from_tenpy or from_quimb to write_state",
            path,
        )
    return next((kind for signature, kind in _SIGNATURES.items() if header.startswith(signature)), None)


@contextmanager
def _translate_read_errors(path: PathLike) -> Iterator[None]:
    """Turn the errors that NumPy and h5py raise for a corrupt file into an InputError that names `path`."""
    with locate_errors(path):
        try:
            yield
        except InputError:
            raise
        except _CORRUPT_FILE_ERRORS as error:
            raise InputError(
                f"the file is corrupt or has another layout: {quote_value(error, 150)}"
            ) from None


def _check_state_matches_model(state: MPS, model: Model) -> None:
    """Raise InputError if `state` has another physical dimension than `model`, or has its levels reversed.

    The levels count as reversed if the state violates the constraint, but satisfies it after reversal. Any
    other violation is accepted.
    """
    if state.levels != model.levels:
        raise InputError(f"the state has {state.levels} levels per site, but the model has {model.levels}")
    automaton = build_bond_automaton(model, state.length, "open")
    if (
        model.forbid
        and compute_leakage(automaton, state) > CONSTRAINT_VIOLATION_THRESHOLD
        and compute_leakage(automaton, convert_level_order(state, UP_DOWN_ORDER))
        < CONSTRAINT_LEAKAGE_TOLERANCE
    ):
        raise InputError(
            "the state violates the model's constraint, but satisfies it with its levels reversed; "
            f"give the other --order ({LEVEL_ORDER} or {UP_DOWN_ORDER})"
        )


@contextmanager
def _open_state_group(path: PathLike, name: str | None) -> Iterator[Hdf5Node]:
    """Open the HDF5 file `path`, and yield its TeNPy or ITensor MPS. `name` selects one of several."""

    def is_state(node: Hdf5Node) -> bool:
        return is_itensor_state(node) or is_tenpy_state(node)

    with import_optional("h5py", "itensor").File(path, "r") as file:
        yield find_group(file, is_state, "TeNPy or ITensor MPS", name)


def read_site_kind(path: PathLike, name: str | None) -> SiteKind | None:
    """Return the kind of site that the state file `path` declares, or None if it declares none.

    HDF5 files declare it by classes or tags, and an .npz file by the model that `convert` stored in it.
    `name` selects one of several states in an HDF5 file.
    """
    file_kind = detect_file_kind(path)
    with _translate_read_errors(path):
        if file_kind == "hdf5":
            with _open_state_group(path, name) as node:
                kinds = read_tenpy_site_kinds(node) if is_tenpy_state(node) else read_itensor_site_kinds(node)
            return kinds.pop() if len(kinds) == 1 else SiteKind.OTHER
        model = read_npz_model(path) if file_kind == "npz" else None
    if model is None:
        return None
    if model.has_fermions or len(model.site.parts) > 1:
        return SiteKind.OTHER
    return SiteKind.BOSON if model.spin is None else SiteKind.SPIN


def read_state(
    path: PathLike,
    model: ModelLike | None = None,
    *,
    order: str | None = None,
    name: str | None = None,
    legs: str | None = None,
    length: int | None = None,
) -> MPS:
    """Read the state in a NumPy, TeNPy or ITensor file.

    Args:
        path: The file.
        model: If given, the state is checked against its levels and its constraint.
        order: "levels" or "up-down". It overrides what the file states, and bare arrays need it.
        name: Selects one of several states in an HDF5 file.
        legs: The order of the legs of NumPy arrays, such as "lpr".
        length: The expected number of sites. A bare vector needs it.
    """
    kind = detect_file_kind(path)
    loaded = None if model is None else load_model(model)
    with _translate_read_errors(path):
        layout = ArrayLayout(order, legs, loaded.levels if loaded else None, length)
        match kind:
            case "npz":
                state = read_npz(path, layout, loaded)
            case "npy":
                state = read_npy(path, layout, loaded)
            case "hdf5" if legs:
                raise InputError("an HDF5 file names its legs, so none can be given")
            case "hdf5":
                with _open_state_group(path, name) as node:
                    read_node = read_tenpy_state if is_tenpy_state(node) else read_itensor_state
                    state = read_node(node, order, loaded)
            case None:
                raise InputError("this is not a NumPy (.npz, .npy) or HDF5 file")
        if length not in (None, state.length):
            raise InputError(f"the state has {state.length} sites, not {length}")
    if loaded:
        with locate_errors(path):
            _check_state_matches_model(state, loaded)
    return state


def read_mpo(
    path: PathLike,
    *,
    forbid: Sequence[str] = (),
    boundary: str = "open",
    name: str | None = None,
    electrons: str | None = None,
) -> MPO:
    """Read an MPO, or the MPO of a model, that `tenpy.tools.hdf5_io` saved, and return Π H Π.

    Args:
        path: The HDF5 file.
        forbid: Forbidden patterns, as in a model file.
        boundary: "open", or "ring" to apply the constraint between the last and the first site too.
        name: Selects one of several MPOs in the file.
        electrons: As in `from_tenpy`.
    """
    if detect_file_kind(path) != "hdf5":
        raise InputError("this is not an HDF5 file", path)
    with _translate_read_errors(path), import_optional("h5py", "itensor").File(path, "r") as file:
        return read_tenpy_operator(
            find_group(file, is_tenpy_operator, "TeNPy MPO", name), forbid, boundary, electrons
        )
