"""Atomic writes, and protection against overwriting.

No command replaces one of its inputs, or a file that the user did not name as an output and scarfinder did
not write: see `check_outputs`, `write_side_file` and `OutputDirectory`. A side file is a second output beside
the one that the user named, such as the model file of a saved claim.
"""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.files.reading import read_utf8

_MANIFEST_NAME = ".scarfinder-manifest"
_MAX_MANIFEST_BYTES = 2**30
_CHECKSUM_COMMENT = b"\n# scarfinder may replace this file unless it is edited. Checksum: "
_DEVICE_DIRECTORIES = ("/dev", "/dev/fd", "/proc/self/fd")
_NOT_GENERATED = (
    "this would overwrite a file that scarfinder did not write, or that was edited since; "
    "move it, or choose another output"
)


def is_stream(path: Path) -> bool:
    """Return whether `path` resolves to a pipe, a socket or a device."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _get_file_identity(path: PathLike) -> tuple[int, int] | str:
    """Return (device, inode) of the file `path`, following links; its real path if it does not exist."""
    resolved = os.path.realpath(path)
    if not os.path.exists(resolved):
        return os.path.normcase(resolved)
    status = os.stat(resolved)
    return status.st_dev, status.st_ino


def _find_standard_descriptor(path: Path) -> int | None:
    """Return 1 or 2 if `path` is a symbolic link to standard output or standard error, else None."""
    for descriptor in (1, 2):
        with suppress(OSError):  # the descriptor is closed, or the link has no target
            if path.is_symlink() and os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _encode(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def write_atomic(path: PathLike, content: str | bytes) -> Path:
    """Write `content` to `path` atomically, creating missing parent directories, and return `path`.

    A symbolic link is kept, and its target is replaced. A pipe or a device is written directly.
    """
    output = Path(path)
    descriptor = _find_standard_descriptor(output)
    if descriptor is not None or is_stream(output):
        with open(output if descriptor is None else os.dup(descriptor), "wb") as stream:
            stream.write(_encode(content))
        return output
    target = Path(os.path.realpath(output)) if output.is_symlink() else output
    replace_file(target, content)
    return output


def replace_file(target: Path, content: str | bytes) -> None:
    """Atomically replace `target` by a file with `content`, keeping its mode and creating parent directories.

    Unlike `write_atomic`, this replaces a symbolic link itself, so it is for files that only scarfinder
    manages.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            stream.write(_encode(content))
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_new_file(path: PathLike, content: str | bytes) -> Path:
    """Write `content` without replacing any file, and return the path of the file that has it.

    That is the first of `path`, NAME-2.EXT, NAME-3.EXT, ... that does not exist or already has `content`.
    """
    requested = output = Path(path)
    suffix_number = 1
    while os.path.lexists(output):
        if output.is_file() and output.read_bytes() == _encode(content):
            return output
        suffix_number += 1
        output = requested.with_stem(f"{requested.stem}-{suffix_number}")
    return write_atomic(output, content)


def check_outputs(
    *outputs: PathLike | None, inputs: Iterable[PathLike | None] = (), side_files: Iterable[PathLike] = ()
) -> None:
    """Raise InputError if a file to be written is an input, a directory, or the same file as another output.

    Nothing is written, so a command can call this before it starts a long computation.

    Args:
        outputs: The files that the user named as outputs. They may exist. None is skipped.
        inputs: The files that the command reads. None and names that are not files are skipped.
        side_files: Files that the user did not name, to be written by `write_side_file`. One may exist only
            if that function wrote it and it has not been edited since.
    """
    side_paths = list(map(Path, side_files))
    input_by_key = {_get_file_identity(path): path for path in inputs if path and os.path.isfile(path)}
    output_keys = set()
    for path in [*(Path(output) for output in outputs if output), *side_paths]:
        if is_stream(path):
            continue
        key = _get_file_identity(path)
        if key in input_by_key:
            cause = f"this would overwrite the input {input_by_key[key]}; choose another name"
            raise InputError(cause, path)
        if key in output_keys:
            raise InputError("two outputs would be written to this file; each needs its own path", path)
        if path.is_dir():
            raise InputError("this is a directory, and a file is to be written here", path)
        output_keys.add(key)
    for path in side_paths:
        if path.parent.as_posix() in _DEVICE_DIRECTORIES:
            raise InputError("a second file goes beside the output, so the output cannot be a device", path)
        if path.is_file() and not _has_valid_checksum(path.read_bytes()):
            raise InputError(_NOT_GENERATED, path)


def _compute_checksum(content: bytes) -> str:
    """Return 16 hex digits of the SHA-256 of `content`, with CRLF as LF: version control may convert it."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _has_valid_checksum(content: bytes) -> bool:
    """Return whether `content` ends in the comment of `write_side_file` with the checksum of the rest."""
    body, _, checksum = content.replace(b"\r\n", b"\n").rpartition(_CHECKSUM_COMMENT)
    return checksum.strip() == _compute_checksum(body).encode()


def write_side_file(path: PathLike, text: str) -> Path:
    """Write the TOML `text` and a checksum comment to `path`, which the user did not name; return `path`.

    A file whose content is exactly `text` is not rewritten.

    Raises:
        InputError: If another file exists at `path` without a valid checksum, as a user's or edited file
            does.
    """
    body = text.encode()
    if Path(path).is_file() and Path(path).read_bytes() == body:
        return Path(path)
    check_outputs(side_files=[path])
    return write_atomic(path, body + _CHECKSUM_COMMENT + _compute_checksum(body).encode() + b"\n")


class OutputDirectory:
    """A directory in which a command chooses the file names, and which may also contain a user's files.

    A hidden manifest lists the checksum of each file written. A file is "generated" if it still matches its
    checksum, and no other file is replaced or removed. All names are relative to `path`, with forward
    slashes.
    """

    def __init__(self, path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
        """Open the directory `path`, which need not exist. `inputs` are as in `check_outputs`."""
        self.path = Path(path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError("this is a file, and a directory is expected", path)
        self._inputs = list(inputs)
        self._manifest = self.path / _MANIFEST_NAME
        self._checksums: dict[str, set[str]] = {}
        manifest_text = read_utf8(self._manifest, _MAX_MANIFEST_BYTES) if self._manifest.is_file() else ""
        for line in manifest_text.splitlines():
            checksum, _, name = line.partition(" ")
            self._checksums.setdefault(name, set()).add(checksum)

    @property
    def has_manifest(self) -> bool:
        """Whether any file of the directory is recorded as generated."""
        return bool(self._checksums)

    def is_generated(self, name: str) -> bool:
        """Return whether the file `name` exists, was written through this class, and is unedited."""
        path = self.path / name
        return path.is_file() and _compute_checksum(path.read_bytes()) in self._checksums.get(name, ())

    def check(self, names: Iterable[str]) -> None:
        """Raise InputError if a file in `names` is an input, or exists and is not generated."""
        names = list(names)
        check_outputs(*(self.path / name for name in names), inputs=self._inputs)
        for name in names:
            if (self.path / name).is_file() and not self.is_generated(name):
                raise InputError(_NOT_GENERATED, self.path / name)

    def mark_generated(self, names: Iterable[str]) -> None:
        """Mark the existing files among `names` as generated. The manifest is updated by the next `write`."""
        for name in names:
            if (self.path / name).is_file():
                self._checksums[name] = {_compute_checksum((self.path / name).read_bytes())}

    def write(self, contents: Mapping[str, str | bytes], *, remove_stale: bool = False) -> list[Path]:
        """Write `contents`, a mapping from names to file contents, update the manifest, and return the paths.

        An existing file that already has the new content counts as generated. If `check` raises InputError,
        nothing is written. With `remove_stale`, generated files that are not in `contents` are deleted.
        """
        encoded = {name: _encode(content) for name, content in contents.items()}
        self.mark_generated(name for name, content in encoded.items() if self.has_content(name, content))
        self.check(encoded)
        checksums = {name: {_compute_checksum(content)} for name, content in encoded.items()}
        # The manifest first lists both versions of each file, so that an interrupted run can be repeated.
        for name, checksum in checksums.items():
            self._checksums.setdefault(name, set()).update(checksum)
        self._write_manifest()
        paths = [write_atomic(self.path / name, content) for name, content in encoded.items()]
        if remove_stale:
            self.remove(set(self._checksums) - set(encoded))
        self._checksums |= checksums
        self._write_manifest()
        return paths

    def remove(self, names: Iterable[str]) -> None:
        """Delete the files among `names` that are generated and are not inputs.

        The manifest is not rewritten.
        """
        input_keys = {_get_file_identity(path) for path in self._inputs if path}
        for name in names:
            path = self.path / name
            is_inside = path.resolve().is_relative_to(self.path.resolve())
            if is_inside and self.is_generated(name) and _get_file_identity(path) not in input_keys:
                path.unlink()
            self._checksums.pop(name, None)

    def has_content(self, name: str, content: bytes) -> bool:
        """Return whether the file `name` exists with exactly this `content`."""
        return (self.path / name).is_file() and (self.path / name).read_bytes() == content

    def _write_manifest(self) -> None:
        """Replace the manifest by one line "CHECKSUM NAME" for each recorded checksum."""
        lines = [
            f"{checksum} {name}\n" for name, checksums in self._checksums.items() for checksum in checksums
        ]
        replace_file(self._manifest, "".join(sorted(lines)))
