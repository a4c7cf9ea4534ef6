"""Checkpoints: the value of each finished job, by key.

A journal is a directory named after a hash of its settings. Each run appends to a log file of its own
there, so concurrent runs need no locks, even on a network disk. A line is `checksum, tab, key, tab, value`,
with the key and the value in JSON. A line truncated by a kill or a full disk fails its checksum, and only
that job is run again.
"""

import base64
import hashlib
import json
import os
import threading
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import replace_file

FORMAT_VERSION = 1
_SYNC_INTERVAL_SECONDS = 5.0


def _encode_settings(settings: Mapping[str, object]) -> str:
    """Return `settings` as JSON with sorted keys, so that equal settings give equal text."""
    return json.dumps(settings, sort_keys=True, default=str)


def compute_journal_path(root_directory: PathLike, settings: Mapping[str, object]) -> Path:
    """Return the directory of the journal for `settings` under `root_directory`, without creating it."""
    return Path(root_directory) / hashlib.sha256(_encode_settings(settings).encode()).hexdigest()[:16]


class Journal:
    """A persistent mapping from job keys to values. Values stay on disk, and only their offsets in memory."""

    def __init__(self, root_directory: PathLike, settings: Mapping[str, object]) -> None:
        """Open or create the journal for `settings` under `root_directory`.

        `settings` is JSON data with all that a job's value depends on besides its key. It should omit the
        budget (the number of starts, the time), so that a longer run extends a shorter one.
        """
        self.path = compute_journal_path(root_directory, settings)
        self._log_paths: list[Path] = []
        self._locations: dict[str, tuple[int, int]] = {}  # key -> (index in _log_paths, byte offset)
        self._output_log_index: int | None = None
        self._last_sync_time = time.monotonic()
        self._lock = threading.Lock()
        try:
            self._ensure_header(settings)
            for log_path in sorted(self.path.glob("*.log")):
                self._index_log(log_path)
        except OSError as error:
            raise self._create_write_error(error) from error

    def __contains__(self, key: str) -> bool:
        return key in self._locations

    def __iter__(self) -> Iterator[str]:
        return iter(self._locations)

    def __len__(self) -> int:
        return len(self._locations)

    def __getitem__(self, key: str) -> Any:
        """Read the value of `key` from disk, as `record` returned it. Raise KeyError if there is none."""
        log_index, offset = self._locations[key]
        with self._log_paths[log_index].open("rb") as stream:
            stream.seek(offset)
            _checksum, _key, value = stream.readline().split(b"\t")
        return json.loads(value, object_hook=_decode_object)

    def record(self, key: str, value: object) -> Any:
        """Store `value` under `key`, and return it as a resumed run will read it.

        A value is JSON data, which may contain NumPy arrays, complex numbers, msgspec structs and objects
        with a method `to_data`. Tuples are read back as lists, and structs as dictionaries.
        """
        text = json.dumps(value, default=_encode_object, separators=(",", ":"))
        body = f"{json.dumps(key)}\t{text}\n".encode()
        with self._lock:
            try:
                self._locations[key] = self._append_line(b"%08x\t%s" % (zlib.crc32(body), body))
            except OSError as error:
                self._output_log_index = None  # never append after a truncated line
                raise self._create_write_error(error) from error
        return json.loads(text, object_hook=_decode_object)

    def _append_line(self, line: bytes) -> tuple[int, int]:
        """Append `line` to this run's log file, and return the file's index and the line's byte offset."""
        if self._output_log_index is None:
            self._output_log_index = len(self._log_paths)
            self._log_paths.append(self.path / f"{uuid.uuid4().hex[:12]}.log")
        with self._log_paths[self._output_log_index].open("ab") as stream:
            offset = stream.tell()
            stream.write(line)
            # A killed process loses nothing once written; syncing bounds what a power cut can lose.
            if time.monotonic() > self._last_sync_time + _SYNC_INTERVAL_SECONDS:
                stream.flush()
                os.fsync(stream.fileno())
                self._last_sync_time = time.monotonic()
        return self._output_log_index, offset

    def _ensure_header(self, settings: Mapping[str, object]) -> None:
        """Write settings.json if it is missing or corrupt. Raise InputError for another format version."""
        header_path = self.path / "settings.json"
        try:
            version = json.loads(header_path.read_bytes())["version"]
        except FileNotFoundError, ValueError, KeyError, TypeError:
            self.path.mkdir(parents=True, exist_ok=True)
            header = {
                "format": "scarfinder-checkpoint",
                "version": FORMAT_VERSION,
                "settings": json.loads(_encode_settings(settings)),
            }
            replace_file(header_path, json.dumps(header, indent=1) + "\n")
            return
        if version != FORMAT_VERSION:
            raise InputError(
                f"this checkpoint has format version {version}, and this scarfinder reads version "
                f"{FORMAT_VERSION}; upgrade it or use another results directory",
                file=header_path,
            )

    def _index_log(self, log_path: Path) -> None:
        """Add to `_locations` the key and offset of each line of `log_path` whose checksum is valid."""
        log_index = len(self._log_paths)
        offset = 0
        self._log_paths.append(log_path)
        with log_path.open("rb") as stream:
            for line in stream:
                checksum, _, body = line.partition(b"\t")
                if body and checksum == b"%08x" % zlib.crc32(body):
                    key = json.loads(body.partition(b"\t")[0])
                    self._locations[key] = log_index, offset
                offset += len(line)

    def _create_write_error(self, error: OSError) -> InputError:
        """Return the InputError that reports `error` and says how to resume."""
        return InputError(
            f"cannot write checkpoints ({error.strerror or error}). Saved results are intact: "
            "fix the cause and run the same command again to resume",
            file=self.path,
        )


def _encode_object(value: object) -> object:
    """Return JSON data for a `value` that the json module cannot encode. Raise TypeError if there is none."""
    import numpy as np

    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        encoded = base64.b64encode(value.tobytes()).decode()
        return {"$array": encoded, "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, complex):
        return {"$complex": [value.real, value.imag]}
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "to_data"):
        return value.to_data()
    if isinstance(value, msgspec.Struct):
        return msgspec.to_builtins(value, enc_hook=_encode_object)
    raise TypeError(f"a checkpoint cannot store a value of type {type(value).__name__}")


def _decode_object(data: dict[str, Any]) -> object:
    """Restore an array or a complex number from its JSON object. Return any other object unchanged."""
    if "$array" in data:
        import numpy as np

        return np.frombuffer(base64.b64decode(data["$array"]), data["dtype"]).reshape(data["shape"]).copy()
    if "$complex" in data:
        return complex(*data["$complex"])
    return data
