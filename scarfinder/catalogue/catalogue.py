"""The public `Catalogue`: the shipped entries and those of a results directory, read together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from scarfinder.catalogue.candidate import Candidate
from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.filters import EntryFilter
from scarfinder.catalogue.groups import ModelRecord, build_model_records, collect_relatives, group_entries
from scarfinder.catalogue.integrity import find_entry_problem
from scarfinder.catalogue.names import resolve_name
from scarfinder.catalogue.records import FileProblem
from scarfinder.catalogue.results import Audit, BuiltSite, Export
from scarfinder.catalogue.store import Store
from scarfinder.errors import InputError
from scarfinder.files.paths import PathLike, get_shipped_directory


@dataclass
class _Contents:
    """The valid `entries` of all stores, the `problems` of all files, and the subset `entry_problems`."""

    entries: list[Entry] = field(default_factory=list)
    problems: list[FileProblem] = field(default_factory=list)
    entry_problems: list[FileProblem] = field(default_factory=list)


class Catalogue:
    """The entries in the results directory `out`, and unless `shipped` is False those that scarfinder ships.

    If `out` is None, no results directory is read. Entries are read once, on first use. An entry that is in
    both directories is taken from `out`, with the shipped entry's literature names, citations and links
    added.
    """

    def __init__(self, out: PathLike | None = "scarfinder-results", *, shipped: bool = True) -> None:
        self._shipped_root = get_shipped_directory("catalogue").parent
        roots = [] if out is None else [Path(out)]
        if roots and roots[0].exists() and not roots[0].is_dir():
            raise InputError("this is a file, not a results directory", out)
        if shipped and not any(root.resolve() == self._shipped_root for root in roots):
            roots.append(self._shipped_root)
        self._stores = [Store(root) for root in roots]

    def __repr__(self) -> str:
        return f"Catalogue({len(self._entry_by_id)} entries)"

    def _repr_markdown_(self) -> str:
        from scarfinder.catalogue.views.notebook import render_group_table

        return render_group_table(self.groups(), self.problems())

    @cached_property
    def _contents(self) -> _Contents:
        """All stored entries, separated into those that pass the quick checks and those that do not."""
        contents = _Contents()
        for store in self._stores:
            contents.problems += store.list_problems()
            contents.entry_problems += store.list_entry_problems()
            is_shipped = store.root.resolve() == self._shipped_root  # Shipped entries are verified in CI.
            for entry in store.list_entries():
                if problem := find_entry_problem(entry, checksums_only=is_shipped):
                    contents.problems.append(problem)
                    contents.entry_problems.append(problem)
                else:
                    contents.entries.append(entry)
        return contents

    @cached_property
    def _entry_by_id(self) -> dict[str, Entry]:
        """The valid entries, merged across the stores and with all their relatives."""
        merged: dict[str, Entry] = {}
        for entry in self._contents.entries:
            if entry.id in merged:
                entry = merged[entry.id].merge_metadata(
                    citations=entry.citations,
                    known_as=entry.known_as,
                    relatives=entry.relatives,
                    member_of=entry.member_of,
                )
            merged[entry.id] = entry
        return {
            entry_id: replace(merged[entry_id], relatives=tuple(relatives))
            for entry_id, relatives in collect_relatives(merged.values()).items()
        }

    @cached_property
    def _all_groups(self) -> list[list[Entry]]:
        return group_entries(self._entry_by_id.values())

    def groups(self, **filters: Any) -> list[list[Entry]]:
        """Return the entries that match `filters`, in groups that each count as one state.

        The groups are sorted by model, and within a model scars come first. `filters` are as in `entries`.
        """
        matches = EntryFilter(**filters).build_predicate()
        groups = ([entry for entry in group if matches(entry)] for group in self._all_groups)
        return [group for group in groups if group]

    def entries(self, **filters: Any) -> list[Entry]:
        """Return the valid entries that match all `filters`, in the order of `groups`.

        The filters are model, kind, bond, energy, mechanism, verdict, boundary, found_by and search, with the
        values of the options of `catalogue list`. An invalid value raises InputError.
        """
        return [entry for group in self.groups(**filters) for entry in group]

    def models(self, **filters: Any) -> list[ModelRecord]:
        """Return each model with an entry that matches `filters`, with its sources, searches and groups."""
        sources: dict[str, list[str]] = {}
        for store in self._stores:
            for model_name, citations in store.read_sources().items():
                sources.setdefault(model_name, []).extend(citations)
        searches = [record for store in self._stores for record in store.list_searches()]
        return build_model_records(self.groups(**filters), sources, searches)

    def resolve(self, name: str) -> str:
        """Return the id that `name` identifies, as in `get`, even if that entry is invalid.

        Raises InputError if no entry or several entries match.
        """
        invalid_ids = (problem.id for problem in self._contents.entry_problems)
        return resolve_name(name, self._entry_by_id.values(), invalid_ids)

    def get(self, name: str) -> Entry:
        """Return the entry whose id, name or name in the literature is `name`, or alone contains `name`.

        Raises InputError if no entry or several entries match, or if the entry is invalid.
        """
        entry_id = self.resolve(name)
        if entry_id not in self._entry_by_id:
            problem = next(problem for problem in self._contents.entry_problems if problem.id == entry_id)
            raise problem.to_error()
        return self._entry_by_id[entry_id]

    def is_shipped(self, entry: Entry) -> bool:
        """Return whether `entry` was read from scarfinder's own catalogue."""
        return entry.root.resolve() == self._shipped_root

    def candidates(self) -> list[Candidate]:
        """Return the states that converged but were not certified."""
        return [candidate for store in self._stores for candidate in store.list_candidates()]

    def problems(self) -> list[FileProblem]:
        """Return a problem for each stored file that is corrupt or fails the quick checks."""
        return list(self._contents.problems)

    def verify(
        self, *names: str, workers: int = 1, on_checked: Callable[[int, int], None] | None = None
    ) -> Audit:
        """Verify each entry's certificate, and that the entry states what it certifies.

        Args:
            names: The ids or names of the entries; by default all.
            workers: The largest number of processes.
            on_checked: Called with the number of entries checked so far and the total.
        """
        from scarfinder.catalogue.audit import verify_entries

        ids = set(map(self.resolve, names))
        entries = [entry for entry in self._contents.entries if not ids or entry.id in ids]
        problems = [problem for problem in self._contents.entry_problems if not ids or problem.id in ids]
        audit = verify_entries(entries, workers, on_checked)
        return Audit(audit.passed, [*problems, *audit.problems])

    def export(
        self,
        *names: str,
        format: str | None = None,
        path: PathLike | None = None,
        length: int | None = None,
        member: int | None = None,
        values: Mapping[str, object] | None = None,
        **filters: Any,
    ) -> Export:
        """Verify entries and write them to files.

        An entry that cannot be exported raises InputError if it was named, and is otherwise listed in the
        result's `problems`.

        Args:
            names: The ids or names of the entries; by default all that match `filters`.
            format: A format of `catalogue export`; by default the one that `path` implies, or "bundle".
            path: The output directory, or for one named entry the output file.
            length: The number of sites, for a numeric format.
            member: The index of a member of a tower or manifold, for a numeric format.
            values: Values for free symbols.
            filters: As in `entries`.
        """
        from scarfinder.catalogue.export import ExportRequest, infer_format, is_file_path

        if names and any(value is not None for value in filters.values()):
            raise InputError("give ids or filters, not both")
        is_file = len(names) == 1 and is_file_path(path)
        format = format or infer_format(path if is_file else None, length)
        request = ExportRequest(format, path, is_file and format != "bundle", length, member, values or {})
        entries = list(map(self.get, names)) if names else self.entries(**filters)
        for destination in set(map(request.get_destination, entries)):
            self._check_destination(destination)
        result = request.export_entries(entries, skip_invalid=not names)
        return result if names else Export(result.files, [*self.problems(), *result.problems])

    def build_site(self, folder: PathLike, *, workers: int = 1, **filters: Any) -> BuiltSite:
        """Write a static site of the entries that match `filters` into `folder`, on `workers` processes."""
        from scarfinder.catalogue.views.site import build_site

        self._check_destination(folder)
        return build_site(self.models(**filters), self.problems(), Path(folder), workers)

    def _check_destination(self, path: PathLike) -> None:
        """Raise InputError if the output `path` is inside a directory of stored files."""
        if any(store.contains(path) for store in self._stores):
            raise InputError("output cannot go among the catalogue's own files; choose another path", path)
