"""`scarfinder catalogue`: browse, check, export and add to the shipped entries and one's own."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from scarfinder.cli.common import (
    EXIT_REFUTED,
    EXIT_UNDECIDED,
    json_option,
    out_option,
    overrides_option,
    print_diagnostic,
    print_renderables,
    print_result,
    show_progress,
)
from scarfinder.errors import InputError

if TYPE_CHECKING:
    from scarfinder.catalogue.catalogue import Catalogue
    from scarfinder.catalogue.entry import Entry
    from scarfinder.catalogue.literature import Addition
    from scarfinder.catalogue.records import Document, FileProblem

_MAX_UNCOLLAPSED_ROWS = 40
_FILTER_OPTIONS = {
    "--model": ("NAME", "Only this model; * matches any text."),
    "--kind": ("KIND", "state, family, quasi-particle, tower or manifold."),
    "--bond": ("N", "The smallest bond dimension in the cell, or a range such as 2-4."),
    "--energy": ("E", "Such as 0, sqrt(2), L/4, or 1.41 for an energy that rounds to it."),
    "--mechanism": ("TEXT", "Part of the mechanism's name."),
    "--verdict": ("VERDICT", "scar, ground-state, frozen or unclear."),
    "--boundary": ("open|ring", "Only open chains, or only rings."),
    "--found-by": ("METHOD", "Such as dmrgs, local or literature."),
    "--search": ("WORDS", "Words in the id, the names, the model's description or the citations."),
}

_workers_option = click.option(
    "--workers", type=click.IntRange(1), help="Processes; by default one for each core."
)


def _add_catalogue_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add --out, --shipped and --json to the command `function`."""
    help_text = "Include the entries that scarfinder ships (the default)."
    shipped_option = click.option("--shipped/--no-shipped", default=True, help=help_text)
    return out_option(shipped_option(json_option(function)))


def _add_filter_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add an option for each filter to the command `function`."""
    for flag, (metavar, help_text) in reversed(_FILTER_OPTIONS.items()):
        function = click.option(flag, metavar=metavar, help=help_text)(function)
    return function


def _is_option_given(name: str) -> bool:
    """Return whether the user set the parameter `name` of the running command."""
    return click.get_current_context().get_parameter_source(name) != click.core.ParameterSource.DEFAULT


def _require_results_directory(out: str) -> None:
    """Raise InputError unless `out` exists, so that a mistyped directory does not pass as valid."""
    if not Path(out).is_dir():
        raise InputError("there is no such results directory", out)


def _open_catalogue(out: str, shipped: bool) -> Catalogue:
    """Return `Catalogue(out, shipped=shipped)`, and print a warning if an explicit --out does not exist."""
    from scarfinder.catalogue.catalogue import Catalogue

    if _is_option_given("out") and not Path(out).exists():
        print_diagnostic(f"warning: there is no results directory {out}")
    return Catalogue(out, shipped=shipped)


def _choose_worker_count(requested: int | None = None) -> int:
    """Return `requested`, or by default the number of available cores."""
    from scarfinder.runtime.workers import count_available_cores

    return requested or count_available_cores()


@contextmanager
def _show_count_progress(title: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield a callback for the finished count and the total."""
    with show_progress(title, 1) as update:
        yield lambda finished, total: update(finished / total, f"{finished}/{total}")


def _cache_proofs(entries: Iterable[Entry]) -> list[FileProblem]:
    """Render the uncached readable proofs of `entries` on all cores, and return the failures."""
    from scarfinder.catalogue.parallel import map_entries
    from scarfinder.catalogue.proof_cache import get_proof_path, write_proof
    from scarfinder.catalogue.records import FileProblem

    uncached = [entry for entry in entries if not get_proof_path(entry).is_file()]
    if not uncached:
        return []
    with _show_count_progress("Rendering proofs") as on_progress:
        results = map_entries(write_proof, uncached, _choose_worker_count(), on_progress)
        return [result for _, result in results if isinstance(result, FileProblem)]


def _summarise_entries(entries: Collection[Entry]) -> list[Document]:
    """Render the readable proofs of `entries`, and return the `summary` of each.

    Raises InputError if a certificate does not verify.
    """
    if problems := _cache_proofs(entries):
        raise problems[0].to_error()
    return [entry.summary() for entry in entries]


def _print_problem_warnings(problems: Iterable[FileProblem]) -> None:
    for problem in problems:
        print_diagnostic(f"warning: {problem}")


def _print_json(entries: list[Document], problems: Iterable[FileProblem], **other_keys: object) -> None:
    """Print one JSON object with the keys "entries" and "problems", and with `other_keys`."""
    summaries = [problem.summary() for problem in problems]
    print_result({"entries": entries, "problems": summaries, **other_keys}, as_json=True)


def _print_lines(lines: Iterable[str], default: str = "") -> None:
    """Print `lines`, or `default` if there are none."""
    print_result({}, as_json=False, text="\n".join(lines) or default)


@click.group("catalogue")
def command() -> None:
    """Browse, check and export certified states: the shipped ones, and those under --out."""


@command.command("list")
@_add_filter_options
@click.option("--all", "show_all", is_flag=True, help="Give every partner a row, even in a long list.")
@click.option("--candidates", is_flag=True, help="Also list what converged but was not certified.")
@_add_catalogue_options
def list_entries(
    show_all: bool, candidates: bool, out: str, shipped: bool, as_json: bool, **filters: Any
) -> None:
    """List the entries, most interesting first in each model, with partners and members under each."""
    catalogue = _open_catalogue(out, shipped)
    groups = catalogue.groups(**filters)
    _print_problem_warnings(catalogue.problems())
    if as_json:
        _print_groups_as_json(catalogue, groups)
        return
    from scarfinder.catalogue.views.terminal import build_candidate_table
    from scarfinder.render.phrases import format_count

    if groups:
        _print_group_table(catalogue, groups, show_all)
    else:
        print_renderables("No entry matches." if any(filters.values()) else "The catalogue is empty.")
    uncertified = catalogue.candidates()
    if uncertified and candidates:
        print_renderables("\nConverged, but not certified:", build_candidate_table(uncertified))
    elif uncertified:
        count_phrase = format_count(len(uncertified), "uncertified candidate")
        print_renderables(f"{count_phrase} (--candidates lists them).")


def _print_groups_as_json(catalogue: Catalogue, groups: list[list[Entry]]) -> None:
    """Print the JSON of `catalogue list`. An entry whose certificate fails is listed as a problem."""
    failures = _cache_proofs(entry for group in groups for entry in group)
    _print_problem_warnings(failures)
    failed_ids = {problem.id for problem in failures}
    groups = [[entry for entry in group if entry.id not in failed_ids] for group in groups]
    rows = [
        {**entry.summary(), "group": group[0].id, "shipped": catalogue.is_shipped(entry)}
        for group in groups
        for entry in group
    ]
    candidates = [candidate.summary() for candidate in catalogue.candidates()]
    group_count = sum(1 for group in groups if group)
    _print_json(rows, [*catalogue.problems(), *failures], distinct=group_count, candidates=candidates)


def _print_group_table(catalogue: Catalogue, groups: list[list[Entry]], show_all: bool) -> None:
    """Print `groups` and their totals. Unless `show_all` is set, a long list collapses shipped partners."""
    from scarfinder.catalogue.views.terminal import build_group_table
    from scarfinder.catalogue.views.wording import format_totals

    should_collapse = not show_all and sum(map(len, groups)) > _MAX_UNCOLLAPSED_ROWS

    def is_collapsed(entry: Entry) -> bool:
        return should_collapse and catalogue.is_shipped(entry)

    has_collapsed_rows = any(is_collapsed(entry) for group in groups for entry in group[1:])
    hint = " (--all lists them)" if has_collapsed_rows else ""
    print_renderables(build_group_table(groups, is_collapsed), f"\n{format_totals(groups)}{hint}.")


@command.command("models")
@_add_filter_options
@_add_catalogue_options
def list_models(out: str, shipped: bool, as_json: bool, **filters: Any) -> None:
    """List the models, each with its count of states, its sources, and what was searched."""
    from scarfinder.catalogue.views.wording import format_kind_counts, summarise_search

    catalogue = _open_catalogue(out, shipped)
    records = catalogue.models(**filters)
    _print_problem_warnings(catalogue.problems())
    if as_json:
        _print_json([], catalogue.problems(), models=[record.summary() for record in records])
        return
    lines = []
    for record in records:
        lines.append(f"{record.slug}: {format_kind_counts(record.groups)}")
        lines += [f"  Source: {citation}" for citation in record.sources]
        if record.searched:
            coverage = summarise_search(record.searched[-1]).coverage
            lines += [f"  Searched: {row.what}; {row.scope}" for row in coverage]
    _print_lines(lines, "No model matches.")


@command.command("show")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@click.option("--proof", is_flag=True, help="Print the readable proof, in Markdown, instead.")
@click.option("--bibtex", is_flag=True, help="Print the BibTeX record instead.")
@_add_catalogue_options
def show_entries(
    ids: tuple[str, ...], proof: bool, bibtex: bool, out: str, shipped: bool, as_json: bool
) -> None:
    """Show an entry, given its id, its name, its name in the literature, or a part of one."""
    from scarfinder.catalogue.views.terminal import build_entry_panel
    from scarfinder.catalogue.views.wording import format_bibtex

    catalogue = _open_catalogue(out, shipped)
    entries = list(map(catalogue.get, ids))
    # If the user's own copy of an entry is corrupt, the shipped one is shown with a warning.
    problems = [problem for problem in catalogue.problems() if problem.id in {entry.id for entry in entries}]
    _print_problem_warnings(problems)
    if as_json:
        rows = _summarise_entries(entries)
        for row, entry in zip(rows, entries, strict=True):
            row |= {**entry.details(), "evidence": entry.load_evidence(), "bibtex": format_bibtex(entry)}
        _print_json(rows, problems)
    elif proof:
        _print_lines(entry.read("markdown") for entry in entries)
    elif bibtex:
        _print_lines(map(format_bibtex, entries))
    else:
        print_renderables(build_entry_panel(entries[0]))
        for entry in entries[1:]:
            print_renderables("", build_entry_panel(entry))


@command.command("export")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--format",
    help="claim, certificate, script (a standalone checker), proof (LaTeX), markdown, bibtex, or bundle for "
    "all of those; latex (the tensors); at a --length, numpy, tenpy, quimb or itensor. "
    "By default, what the name of the output implies, or else bundle.",
)
@click.option("--length", type=int, help="The number of sites, for a numeric format.")
@click.option("--member", type=int, help="Which member of a tower or manifold, for a numeric format.")
@overrides_option
@click.option(
    "-o", "--output", metavar="PATH", help="A file or a directory; by default, named after the entry."
)
@_add_filter_options
@_add_catalogue_options
def export_entries(
    ids: tuple[str, ...],
    format: str | None,
    length: int | None,
    member: int | None,
    overrides: dict[str, str],
    output: str | None,
    out: str,
    shipped: bool,
    as_json: bool,
    **filters: Any,
) -> None:
    """Write entries out, for a paper or for another library. --set gives a value to a free symbol.

    With no ID, every entry that matches the filters goes into one directory, by default OUT/export.
    """
    path = output or (None if ids else Path(out) / "export")
    result = _open_catalogue(out, shipped).export(
        *ids, format=format, path=path, length=length, member=member, values=overrides, **filters
    )
    _print_problem_warnings(result.problems)
    written_paths = list(map(str, result.paths))
    if as_json:
        rows = _summarise_entries(result.files)
        for row, paths in zip(rows, result.files.values(), strict=True):
            row["files"] = list(map(str, paths))
        _print_json(rows, result.problems, files=written_paths)
    else:
        _print_lines(written_paths, "Nothing was written.")


@command.command("site")
@click.argument("directory", metavar="[DIRECTORY]", required=False)
@click.option("-o", "--output", metavar="DIRECTORY", help="The same as DIRECTORY.")
@_add_filter_options
@_add_catalogue_options
def build_site(
    directory: str | None, output: str | None, out: str, shipped: bool, as_json: bool, **filters: Any
) -> None:
    """Build a static site in DIRECTORY, by default OUT/site. It needs no server and no network."""
    path = directory or output or Path(out) / "site"
    site = _open_catalogue(out, shipped).build_site(path, workers=_choose_worker_count(), **filters)
    _print_problem_warnings(site.problems)
    if as_json:
        rows = [entry.summary(proof=site.index.parent / "files" / f"{entry.id}.md") for entry in site.entries]
        _print_json(rows, site.problems, site=str(site.index.parent), index=str(site.index))
    else:
        _print_lines([f"Wrote {len(site.entries)} entries. Open {site.index.as_uri()}"])


@command.command("verify")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@_workers_option
@_add_catalogue_options
def verify_entries(ids: tuple[str, ...], workers: int | None, out: str, shipped: bool, as_json: bool) -> None:
    """Check every certificate, and that each entry and claim file states what is certified."""
    if not shipped or _is_option_given("out"):
        _require_results_directory(out)
    catalogue = _open_catalogue(out, shipped)
    with _show_count_progress("Verifying") as on_checked:
        audit = catalogue.verify(*ids, workers=_choose_worker_count(workers), on_checked=on_checked)
    lines = [f"INVALID {problem.id}: {problem.cause}" for problem in audit.problems]
    lines.append(f"{len(audit.passed)} of {len(audit.passed) + len(audit.problems)} entries verified.")
    print_result(audit.summary(), as_json, "\n".join(lines))
    if not audit.valid:
        sys.exit(EXIT_REFUTED)


@command.command("add")
@click.argument("claims", metavar="CLAIM...", nargs=-1, required=True)
@click.option(
    "--cite", "citations", multiple=True, metavar="TEXT", help="Where it was published; repeatable."
)
@click.option("--time", "time_limit", type=click.FloatRange(0, min_open=True), help="Seconds for each proof.")
@out_option
@json_option
def add_published_claims(
    claims: tuple[str, ...], citations: tuple[str, ...], time_limit: float | None, out: str, as_json: bool
) -> None:
    """Prove published claims and store them under --out, with their citations.

    A reading list of claims and citations may be given as CLAIM. A state that is already stored
    only gains the citations.
    """
    from scarfinder.catalogue.literature import add_claims

    additions = add_claims(claims, out, citations=citations, time_limit=time_limit)
    if as_json:
        entries = dict.fromkeys(addition.entry for addition in additions if addition.entry)
        _print_json(_summarise_entries(entries), [], claims=[addition.summary() for addition in additions])
    else:
        _print_lines(map(_describe_addition, additions))
    results = {addition.decision.result for addition in additions}
    if results - {"proved"}:
        sys.exit(EXIT_REFUTED if "refuted" in results else EXIT_UNDECIDED)


def _describe_addition(addition: Addition) -> str:
    """Return the line that `catalogue add` prints for one claim."""
    if addition.entry is None:
        return f"{addition.source}: {addition.decision.result}, so not stored: {addition.decision.reason}"
    outcome = "stored as" if addition.new else "already stored as"
    return f"{addition.source}: proved; {outcome} {addition.entry.id}"


@command.command("refresh")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--evidence", is_flag=True, help="Also compute the numerical evidence again.")
@_workers_option
@out_option
@json_option
def rewrite_entries(
    ids: tuple[str, ...], evidence: bool, workers: int | None, out: str, as_json: bool
) -> None:
    """Rewrite the entries under --out from their certificates, in the current format, keeping ids."""
    from scarfinder.catalogue.refresh import refresh_entries

    _require_results_directory(out)
    entries, problems = refresh_entries(out, *ids, evidence=evidence, workers=_choose_worker_count(workers))
    _print_problem_warnings(problems)
    if as_json:
        _print_json(_summarise_entries(entries), problems)
    else:
        _print_lines([f"{len(entries)} of {len(entries) + len(problems)} entries written again."])
    if problems:
        sys.exit(EXIT_REFUTED)
