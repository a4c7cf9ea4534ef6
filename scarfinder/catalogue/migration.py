"""Read entries of format version 1, and move their files to the current layout.

Version 1 keeps all models in one directory, stores the readable proofs, has no readable names, and allows
a claim to list a symbol that it does not use. Reading changes no file. An entry is moved when it is first
written to.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.entry_file import format_entry, read_entry
from scarfinder.catalogue.layout import (
    ENTRY_VERSION,
    StoreLayout,
    compute_checksum,
    compute_digest,
    get_model_slug,
    make_id,
)
from scarfinder.catalogue.names import make_readable_name
from scarfinder.errors import InputError
from scarfinder.files.reading import read_text
from scarfinder.files.writing import replace_file

_PROOF_SUFFIXES = {"markdown": ".md", "latex": ".tex"}  # by the key of the proof's checksum


def upgrade_entry(entry: Entry) -> Entry:
    """Return a copy of `entry` with a readable name, and without unused symbols. No file is changed."""
    entry = _remove_unused_symbols(entry)
    return entry if entry.name else replace(entry, name=make_readable_name(entry))


def _iter_identifiers(value: object, skipped_keys: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield every identifier in the strings of the nested `value`, except under its `skipped_keys`."""
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in skipped_keys]
    if isinstance(value, list):
        for item in value:
            yield from _iter_identifiers(item)
    elif isinstance(value, str):
        yield from re.findall(r"[^\W\d]\w*", value)


def _remove_unused_symbols(entry: Entry) -> Entry:
    """Return `entry` without the symbols that neither its tensors nor its Hamiltonian use.

    They would make the statement seem more general than it is. The id and the checksum depend on the original
    list, so it is kept in `stored_symbols`.
    """
    if not entry.symbols:
        return entry
    unused_model_keys = ("name", "description", *(("left", "right") if entry.boundary == "ring" else ()))
    identifiers = set(_iter_identifiers(entry.state, ("symbols", "boundary")))
    identifiers |= entry.symbolic_parameters.intersection(_iter_identifiers(entry.model, unused_model_keys))
    used_symbols = [name for name in entry.symbols if name in identifiers]
    if used_symbols == entry.symbols:
        return entry
    state = {**entry.state, "symbols": used_symbols}
    if not used_symbols:
        del state["symbols"]
    return replace(entry, state=state, stored_symbols=tuple(entry.symbols))


def move_to_current_layout(entry: Entry) -> Entry:
    """Write the version 1 `entry` in the current format, delete its old files, and return the new entry.

    The caller must have acquired the store's lock. The associated files and their checksums are copied
    unchanged, so a corrupt entry is still detected.
    """
    checksums = {key: checksum for key, checksum in entry.seals.items() if key not in _PROOF_SUFFIXES}
    moved = replace(entry, version=ENTRY_VERSION, seals=checksums)
    for file_kind, old_path in entry.files.items():
        new_path = moved.files[file_kind]
        is_shared_model = file_kind == "model" and new_path.exists()
        if old_path.is_file() and not is_shared_model:
            replace_file(new_path, old_path.read_bytes())
    replace_file(moved.path, format_entry(moved))
    remove_version_1_files(moved)
    return moved


def remove_version_1_files(entry: Entry) -> None:
    """Delete any version 1 files of `entry`, which must already be stored in the current layout.

    Model files are deleted with the model's last version 1 entry. A readable proof or a model file that does
    not match its hash was edited by the user, and is kept.
    """
    layout = StoreLayout(entry.root, version=1)
    entry_path = layout.get_entry_path(entry.id)
    if not entry_path.is_file():
        return
    files = layout.get_associated_paths(entry.id, entry.seals["model"])
    paths = [entry_path, files["certificate"], files["claim"], files["evidence"]]
    with suppress(InputError):  # without a readable entry file, the checksums of the proofs are unknown
        checksums = read_entry(entry_path, entry.root).seals
        for key, suffix in _PROOF_SUFFIXES.items():
            proof_path = files["certificate"].with_suffix(suffix)
            if proof_path.is_file() and compute_checksum(read_text(proof_path)) == checksums.get(key):
                paths.append(proof_path)
    if layout.list_entry_paths(entry.model_name) == [entry_path]:  # the last entry that shares them
        paths += _list_unedited_models(files["model"].parent, get_model_slug(entry.id))
    for path in paths:
        path.unlink(missing_ok=True)
    for file_kind in ("claim", "model", "evidence"):
        with suppress(OSError):  # the directory is not empty
            files[file_kind].parent.rmdir()


def _list_unedited_models(directory: Path, slug: str) -> list[Path]:
    """Return the files of the model `slug` in `directory` whose names match the digest of their text."""
    paths = [path for path in directory.glob("*.toml") if get_model_slug(path.stem) == slug]
    return [path for path in paths if path.stem == make_id(slug, compute_digest(read_text(path)))]
