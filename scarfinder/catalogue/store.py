"""Read and write the entries, candidates, search records and model sources of one results directory.

An entry's own file is written last, so a killed writer leaves an entry either complete or absent. Writers
hold a lock, which the operating system releases if they are killed. Readers need none.
"""

import errno
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from scarfinder.catalogue.candidate import (
    Candidate,
    CandidateDescription,
    compute_candidate_id,
    read_candidate,
    write_candidate,
)
from scarfinder.catalogue.entry import Entry, Relative
from scarfinder.catalogue.entry_file import format_entry, read_entry
from scarfinder.catalogue.layout import ENTRY_VERSION, StoreLayout, is_id
from scarfinder.catalogue.migration import move_to_current_layout, remove_version_1_files, upgrade_entry
from scarfinder.catalogue.records import Document, FileProblem, convert_value, read_record, to_serialisable
from scarfinder.errors import InputError, locate_errors, quote_value
from scarfinder.files.paths import PathLike, slugify
from scarfinder.files.writing import replace_file, write_new_file

if TYPE_CHECKING:
    import numpy as np

    from scarfinder.model.model import Model

_LOCKS_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class _SourcesFile(msgspec.Struct):
    """The schema of sources.json: the citations of each model, by name."""

    sources: dict[str, list[str]]


class _SearchFile(msgspec.Struct):
    """The schema of a file in searches/: one record for each model that the run searched."""

    searched: list[Document]


class _SearchRecordHeader(msgspec.Struct):
    """The key that every search record must have."""

    model: str


class _Scan[Item](NamedTuple):
    """The `items` that were read from some files, and the `problems` of the other files."""

    items: list[Item]
    problems: list[FileProblem]


class Store:
    """The files under the results directory `root`, which is created on the first write."""

    def __init__(self, root: PathLike) -> None:
        self.root = Path(root).absolute()
        self._layout = StoreLayout(self.root)
        self._version_1_layout = StoreLayout(self.root, version=1)
        self._entry_cache: dict[Path, tuple[tuple[int, int, int], Entry]] = {}

    def __repr__(self) -> str:
        return f"Store({str(self.root)!r})"

    @contextmanager
    def acquire_lock(self) -> Iterator[None]:
        """Exclude other writers for the duration of the block, waiting for them if necessary.

        The lock is not re-entrant. On a file system without locks, the block runs unlocked.
        """
        from filelock import FileLock

        with ExitStack() as stack:
            try:
                stack.enter_context(FileLock(self._layout.lock_path, fallback_to_soft=False))
            except OSError as error:
                # Some cluster file systems have no locks. Each file is still written atomically there.
                if error.errno not in _LOCKS_UNSUPPORTED:
                    raise
            yield

    def contains(self, path: PathLike) -> bool:
        """Return whether `path`, with links resolved, is inside catalogue/, proofs/ or candidates/."""
        layout = self._layout
        resolved = Path(path).resolve()
        directories = (layout.catalogue_directory, layout.certificate_directory, layout.candidate_directory)
        return any(resolved.is_relative_to(directory.resolve()) for directory in directories)

    def get_entry(self, entry_id: str) -> Entry:
        """Return the entry `entry_id`, without verifying its checksums.

        Raises InputError if its file is missing or malformed.
        """
        return self._read_cached_entry(self._find_entry_path(entry_id))

    def list_entries(self, model_name: str | None = None) -> list[Entry]:
        """Return the parsable entries of `model_name`, or of all models, by id. Checksums are not checked."""
        return self._scan_entries(model_name).items

    def list_problems(self) -> list[FileProblem]:
        """Return a problem for each entry, candidate, search or sources file that cannot be parsed."""
        return [
            *self.list_entry_problems(),
            *self._scan_candidates().problems,
            *self._scan_searches().problems,
            *self._scan_sources().problems,
        ]

    def list_entry_problems(self) -> list[FileProblem]:
        """Return the entry files that cannot be parsed."""
        return self._scan_entries().problems

    def write_entry(self, entry: Entry, file_texts: Mapping[str, str]) -> None:
        """Write `entry` and its associated files, and delete any version 1 files of it.

        `file_texts` has the text of each of `entry.files`. The caller must have acquired the lock.
        """
        for file_kind, path in entry.files.items():
            replace_file(path, file_texts[file_kind])
        replace_file(entry.path, format_entry(entry))
        remove_version_1_files(entry)

    def amend_entry(
        self,
        entry_id: str,
        *,
        citations: Iterable[str] = (),
        known_as: Iterable[str] = (),
        relatives: Iterable[Relative] = (),
        member_of: Iterable[str] = (),
    ) -> Entry:
        """Add `citations`, `known_as`, `relatives` and `member_of` to the entry `entry_id`; return it.

        The file is written only if the entry changes. A version 1 entry then moves to the current layout.
        """
        with self.acquire_lock():
            entry = upgrade_entry(read_entry(self._find_entry_path(entry_id), self.root))
            amended = entry.merge_metadata(
                citations=citations, known_as=known_as, relatives=relatives, member_of=member_of
            )
            if amended == entry:
                return entry
            if amended.version < ENTRY_VERSION:
                return move_to_current_layout(amended)
            replace_file(amended.path, format_entry(amended))
            return amended

    def link_relatives(self, first_id: str, second_id: str, relation: str) -> None:
        """Add the entries `first_id` and `second_id` to each other's `relatives`, if they differ.

        `relation` describes the link, as in "boundary partner". Raises InputError if either entry is missing.
        """
        if self.get_entry(first_id) != self.get_entry(second_id):
            self.amend_entry(first_id, relatives=[Relative(second_id, relation)])
            self.amend_entry(second_id, relatives=[Relative(first_id, relation)])

    def list_candidates(self) -> list[Candidate]:
        """Return the candidates that can be parsed, in order of id."""
        return self._scan_candidates().items

    def add_candidate(
        self,
        model: Model,
        reason: str,
        *,
        found_by: str,
        provenance: Mapping[str, object],
        energy: float | str | None = None,
        boundary: str | None = None,
        tensors: Sequence[np.ndarray] = (),
        key: object = None,
    ) -> Candidate:
        """Store an uncertified state of `model`, replacing any candidate with the same `key`, and return it.

        `reason`, `found_by`, `provenance`, `energy` and `boundary` are the fields of `Candidate`. `tensors`
        have the shape (left, level, right). If `key` is None, those fields identify the candidate.
        """
        description = CandidateDescription(
            reason=reason,
            found_by=found_by,
            energy=energy,
            boundary=boundary,
            provenance=dict(provenance),
            bond_dimensions=[int(tensor.shape[0]) for tensor in tensors],
        )
        with self.acquire_lock():
            return write_candidate(self._layout.candidate_directory, model, description, tensors, key)

    def remove_candidate(self, model: Model, key: object) -> None:
        """Delete the files of the candidate of `model` with this `key`, if there are any."""
        candidate_id = compute_candidate_id(model, key)
        for suffix in (".toml", ".npz"):
            path = self._layout.candidate_directory / f"{candidate_id}{suffix}"
            path.unlink(missing_ok=True)

    def record_search(self, name: str, records: Sequence[Mapping[str, object]]) -> None:
        """Write the run `name` as its `records`, one for each model, replacing an earlier run of that name.

        If the existing file is not a valid search record, it is kept, and the new file gets a numbered name.
        """
        text = json.dumps({"version": 1, "searched": list(records)}, default=to_serialisable) + "\n"
        path = self._layout.search_directory / f"{slugify(name)}.json"
        if path.exists() and _scan_files([path], _read_search_records).problems:
            write_new_file(path, text)
        else:
            replace_file(path, text)

    def list_searches(self) -> list[Document]:
        """Return the stored search records, each with the name of its `model`."""
        return [record for records in self._scan_searches().items for record in records]

    def add_sources(self, model_name: str, citations: Iterable[str]) -> None:
        """Add `citations` to the papers that the model `model_name` comes from."""
        path = self._layout.sources_path
        with self.acquire_lock():
            sources = _read_sources(path) if path.exists() else {}
            sources[model_name] = list(dict.fromkeys([*sources.get(model_name, []), *citations]))
            document = {"version": 1, "sources": dict(sorted(sources.items()))}
            replace_file(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")

    def read_sources(self) -> dict[str, list[str]]:
        """Return the citations of each model, by name. A missing or corrupt file gives none."""
        return next(iter(self._scan_sources().items), {})

    def _find_entry_path(self, entry_id: str) -> Path:
        """Return the existing file of `entry_id` in either layout, or raise InputError."""
        if is_id(entry_id):
            for layout in (self._layout, self._version_1_layout):
                if (path := layout.get_entry_path(entry_id)).is_file():
                    return path
        raise InputError(f"there is no entry {quote_value(entry_id)}", self._layout.catalogue_directory)

    def _read_cached_entry(self, path: Path) -> Entry:
        """Return the entry in `path`, parsing the file again only if it has changed."""
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from None
        signature = (status.st_ino, status.st_mtime_ns, status.st_size)
        if path not in self._entry_cache or self._entry_cache[path][0] != signature:
            self._entry_cache[path] = (signature, upgrade_entry(read_entry(path, self.root)))
        return self._entry_cache[path][1]

    def _scan_entries(self, model_name: str | None = None) -> _Scan[Entry]:
        """Read the entry files of `model_name`, or of all models, preferring the current layout's."""
        paths = self._layout.list_entry_paths(model_name)
        # A writer that is killed during a migration leaves an entry in both layouts.
        current_names = {path.name for path in paths}
        old_paths = self._version_1_layout.list_entry_paths(model_name)
        paths += [path for path in old_paths if path.name not in current_names]
        return _scan_files(paths, self._read_cached_entry)

    def _scan_candidates(self) -> _Scan[Candidate]:
        return _scan_files(self._layout.candidate_directory.glob("*.toml"), read_candidate)

    def _scan_searches(self) -> _Scan[list[Document]]:
        return _scan_files(self._layout.search_directory.glob("*.json"), _read_search_records)

    def _scan_sources(self) -> _Scan[dict[str, list[str]]]:
        return _scan_files(filter(Path.exists, [self._layout.sources_path]), _read_sources)


def _read_sources(path: Path) -> dict[str, list[str]]:
    return read_record(path, _SourcesFile).sources


def _read_search_records(path: Path) -> list[Document]:
    """Return the records in the search file `path`. Raises InputError if the file is corrupt."""
    records = read_record(path, _SearchFile).searched
    with locate_errors(path):
        convert_value(records, list[_SearchRecordHeader], "searched")
    return records


def _scan_files[Item](paths: Iterable[Path], read_file: Callable[[Path], Item]) -> _Scan[Item]:
    """Apply `read_file` to the non-hidden `paths` in order of name. Each InputError becomes a problem."""
    scan: _Scan[Item] = _Scan([], [])
    for path in sorted(paths, key=lambda path: path.name):
        if path.name.startswith("."):  # such as the ._ files that macOS leaves on shared disks
            continue
        try:
            scan.items.append(read_file(path))
        except InputError as error:
            scan.problems.append(FileProblem.from_error(path, error))
    return scan
