"""The catalogue as a static site, whose files open from a disk and fetch nothing.

The pages are the Jinja templates in `templates/`, which escape everything except the MathML made here.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

import msgspec
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from scarfinder.catalogue.entry import KINDS, VERDICTS, Entry, Relative
from scarfinder.catalogue.groups import ModelRecord, get_natural_sort_key, get_priority_key, group_entries
from scarfinder.catalogue.layout import get_model_slug, is_id
from scarfinder.catalogue.names import build_search_text
from scarfinder.catalogue.parallel import map_entries
from scarfinder.catalogue.records import FileProblem, read_record
from scarfinder.catalogue.results import BuiltSite
from scarfinder.catalogue.views import wording
from scarfinder.catalogue.views.document import Block, Fields, Items, Links, SectionKind, build_entry_document
from scarfinder.catalogue.views.mathml import render_blocks, render_inline_math, render_mathml
from scarfinder.catalogue.views.plot import build_entropy_plot
from scarfinder.errors import InputError
from scarfinder.files.toml import format_toml
from scarfinder.files.writing import OutputDirectory
from scarfinder.model.model import parse_model
from scarfinder.render.document import Display, Prose, map_markup
from scarfinder.render.proofs.explanation import explain
from scarfinder.render.sections import build_model_section, build_roots_section
from scarfinder.render.symbol_table import SymbolTable
from scarfinder.render.typeset import Typesetter
from scarfinder.version import VERSION

_DOWNLOAD_LABELS = {
    ".json": "Certificate",
    ".toml": "Claim",
    ".model.toml": "Model",
    ".tex": "Proof in LaTeX",
    ".md": "Proof in Markdown",
    ".bib": "BibTeX",
}
_STATIC_FILES = ("site.css", "site.js")
_TOP_LEVEL_FILES = ("index.html", "catalogue.json", "catalogue.bib", *_STATIC_FILES)
_FOOTER_MARK = b"Made by scarfinder"
_MAX_HIGHLIGHTS = 6
_REFERENCE = re.compile(
    r"arXiv:(?P<arxiv>[0-9]{4}\.[0-9]{4,5}(?:v[0-9]+)?|[a-z-]+/[0-9]{7})"
    r"|doi:(?P<doi>10\.[0-9]{4,9}/[A-Za-z0-9._/-]*[A-Za-z0-9])",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class _TypesetSection:
    """A section of an entry's document, with its prose and equations converted to HTML."""

    title: str
    blocks: Sequence[Markup | Block]


@dataclass(frozen=True)
class _TypesetEntry:
    """The expensive parts of an entry's pages: its `sections`, and its `downloads` by suffix."""

    sections: dict[SectionKind, _TypesetSection]
    downloads: dict[str, str]


class _IndexRow(msgspec.Struct):
    """The key of an entry in catalogue.json that identifies the files of an earlier build."""

    id: str


class _IndexFile(msgspec.Struct):
    """The part of an earlier build's catalogue.json that is read."""

    entries: list[_IndexRow]


def build_site(
    models: Sequence[ModelRecord], problems: Sequence[FileProblem], path: Path, worker_count: int = 1
) -> BuiltSite:
    """Write the site, replacing an earlier build. Raises InputError rather than replace a user's file.

    Args:
        models: The models, with the groups of entries to show.
        problems: The files that cannot be used, which the front page lists. An entry whose certificate does
            not verify is added to them.
        path: The output directory.
        worker_count: The largest number of processes that typeset the proofs.
    """
    directory = _open_site_directory(path)
    all_entries = _list_entries(models)
    directory.check(sorted(_list_site_files(entry.id for entry in all_entries)))
    problems = list(problems)
    typeset_entries: dict[str, _TypesetEntry] = {}
    for entry, result in map_entries(_typeset_entry, all_entries, worker_count):
        if isinstance(result, FileProblem):
            problems.append(result)
        else:
            typeset_entries[entry.id] = result
    models = _restrict_models(models, typeset_entries)
    entry_by_id = {entry.id: entry for entry in _list_entries(models)}

    contents: dict[str, str | bytes] = {}
    for model in models:
        contents[f"models/{model.slug}.html"] = _render_model_page(model)
        for group in model.groups:
            for entry in group:
                typeset = typeset_entries[entry.id]
                contents[f"entries/{entry.id}.html"] = _render_entry_page(entry, typeset, group, entry_by_id)
                contents |= {f"files/{entry.id}{suffix}": text for suffix, text in typeset.downloads.items()}
    for name in _STATIC_FILES:
        contents[name] = (files(__package__) / "static" / name).read_bytes()
    contents["catalogue.bib"] = "\n".join(map(wording.format_bibtex, entry_by_id.values()))
    contents["catalogue.json"] = _format_index_json(models)
    contents["index.html"] = _render_index_page(models, problems)
    directory.write(contents, remove_stale=True)
    return BuiltSite((path / "index.html").absolute(), list(entry_by_id.values()), problems)


def _list_entries(models: Sequence[ModelRecord]) -> list[Entry]:
    return [entry for model in models for group in model.groups for entry in group]


def _restrict_models(models: Sequence[ModelRecord], entry_ids: Iterable[str]) -> list[ModelRecord]:
    """Return `models` with only the entries `entry_ids`, omitting the groups and models that become empty."""
    entry_ids = set(entry_ids)
    restricted = []
    for model in models:
        groups = [[entry for entry in group if entry.id in entry_ids] for group in model.groups]
        if any(groups):
            restricted.append(replace(model, groups=[group for group in groups if group]))
    return restricted


def _list_site_files(entry_ids: Iterable[str]) -> set[str]:
    """Return the relative names of all files of a site with the entries `entry_ids`."""
    names = set(_TOP_LEVEL_FILES)
    for entry_id in entry_ids:
        names |= {f"entries/{entry_id}.html", f"models/{get_model_slug(entry_id)}.html"}
        names |= {f"files/{entry_id}{suffix}" for suffix in _DOWNLOAD_LABELS}
    return names


def _open_site_directory(path: Path) -> OutputDirectory:
    """Open the output directory `path`. Raises InputError if its front page belongs to another site.

    A site that was built without a manifest is recognised by its footer, and its files are adopted.
    """
    directory = OutputDirectory(path)
    front_page = path / "index.html"
    if not front_page.is_file() or directory.is_generated(front_page.name):
        return directory
    if _FOOTER_MARK not in front_page.read_bytes():
        raise InputError("this directory contains some other site; choose another directory", path)
    if not directory.has_manifest:
        ids = [row.id for row in read_record(path / "catalogue.json", _IndexFile).entries if is_id(row.id)]
        names = _list_site_files(ids)
        records = (path / f"files/{entry_id}.bib" for entry_id in ids)
        bibliography = b"\n".join(record.read_bytes() for record in records if record.is_file())
        if not directory.has_content("catalogue.bib", bibliography):
            names.remove("catalogue.bib")
        directory.mark_generated(names)
    return directory


def _typeset_entry(entry: Entry) -> _TypesetEntry:
    """Verify the certificate of `entry`, and typeset its document and its readable proof."""
    explanation = explain(entry.certificate)
    typeset_sections = {}
    for section in build_entry_document(entry, "latex", explanation.write_up):
        blocks = [
            render_blocks([block]) if isinstance(block, Prose | Display) else block
            for block in section.blocks
        ]
        typeset_sections[section.kind] = _TypesetSection(section.title, blocks)
    downloads = {
        ".json": entry.read("certificate"),
        ".toml": format_toml({"version": 1, "model": f"{entry.id}.model.toml", **entry.state}),
        ".model.toml": entry.read("model"),
        ".tex": explanation.latex(),
        ".md": explanation.markdown(),
        ".bib": wording.format_bibtex(entry),
    }
    return _TypesetEntry(typeset_sections, downloads)


def _render_entry_page(
    entry: Entry, typeset: _TypesetEntry, group: Sequence[Entry], entry_by_id: Mapping[str, Entry]
) -> str:
    """Return the HTML page of `entry`.

    Args:
        entry: The entry to show.
        typeset: The result of `_typeset_entry` for it.
        group: Its group, in which the members of its span are looked up.
        entry_by_id: The entries of the site. Links to any other entry are omitted.
    """
    blocks = (block for section in typeset.sections.values() for block in section.blocks)
    relatives = [relative for block in blocks if isinstance(block, Links) for relative in block.relatives]
    relatives += [Relative(other.id, "lies in its span") for other in group if entry.id in other.member_of]
    evidence = entry.load_evidence()
    return _TEMPLATES.get_template("entry.html").render(
        root="../",
        entry=entry,
        slug=get_model_slug(entry.id),
        sections=typeset.sections,
        evidence=evidence,
        plot=build_entropy_plot(evidence),
        links=[
            (entry_by_id[other_id], relation) for other_id, relation in relatives if other_id in entry_by_id
        ],
        download_labels=_DOWNLOAD_LABELS,
    )


def _render_model_page(record: ModelRecord) -> str:
    """Return the HTML page with the Hamiltonian, states, searches and sources of a model."""
    model = parse_model(record.model)
    typesetter = Typesetter(SymbolTable(model.data), "latex", model.site, name_roots=True)
    blocks = [*build_model_section(model, typesetter), *build_roots_section(typesetter)]
    return _TEMPLATES.get_template("model.html").render(
        root="../",
        record=record,
        hamiltonian=render_blocks(map_markup(blocks, typesetter.symbols.substitute_roles)),
        searches=list(map(wording.summarise_search, record.searched)),
    )


def _render_index_page(models: Sequence[ModelRecord], problems: Sequence[FileProblem]) -> str:
    """Return the HTML front page, with the highlights, the models and the searchable list of entries."""
    entries = _list_entries(models)
    filter_options: dict[str, set[str]] = {}
    for entry in entries:
        for name, value in _get_filter_values(entry).items():
            filter_options.setdefault(name, set()).add(value)
    return _TEMPLATES.get_template("index.html").render(
        root="",
        totals=wording.format_totals(group_entries(entries)),
        models=models,
        highlights=_select_highlights(models),
        filter_options={name: sorted(values, key=_get_option_key) for name, values in filter_options.items()},
        problems=problems,
    )


def _get_filter_values(entry: Entry) -> dict[str, str]:
    """Return the option of each drop-down filter that `entry` matches."""
    has_single_energy = not entry.tower and entry.kind != "manifold"
    return {
        "model": entry.model_name,
        "kind": entry.kind,
        "bond": str(min(entry.bond_dimensions)),
        "energy": wording.format_entry_energy(entry, "unicode") if has_single_energy else entry.kind,
        "mechanism": entry.mechanism,
        "verdict": entry.verdict,
        "boundary": entry.boundary,
    }


def _get_option_key(option: str) -> tuple[int, bool, list[str | int], str]:
    """Return a sort key for a filter's `option`: verdicts and kinds first, then "0", then natural order."""
    rank = (*VERDICTS, *KINDS, option).index(option)
    return rank, option != "0", get_natural_sort_key(option.lstrip("-").casefold()), option


def _select_highlights(models: Sequence[ModelRecord]) -> list[Entry]:
    """Return up to _MAX_HIGHLIGHTS scars of `models` for the front page, at most one of each model.

    Each kind, and for single states each mechanism, is chosen once before any is chosen twice. Among equals,
    states with a name in the literature come first.
    """

    def get_category(entry: Entry) -> tuple[str, str]:
        return entry.kind, entry.mechanism if entry.kind == "state" else ""

    scar_groups = [group for model in models for group in model.groups if group[0].verdict == "scar"]
    remaining = [next((entry for entry in group if entry.known_as), group[0]) for group in scar_groups]
    remaining.sort(key=lambda entry: (not entry.known_as, not entry.citations, get_priority_key(entry)))
    selected: list[Entry] = []
    while remaining and len(selected) < _MAX_HIGHLIGHTS:
        categories = list(map(get_category, selected))
        selected.append(min(remaining, key=lambda entry: categories.count(get_category(entry))))
        remaining = [entry for entry in remaining if entry.model_name != selected[-1].model_name]
    return selected


def _format_index_json(models: Sequence[ModelRecord]) -> str:
    """Return the text of catalogue.json: every entry and model, with paths relative to the site."""
    entries = [
        {
            **entry.description(),
            "group": group[0].id,
            "entry": f"entries/{entry.id}.html",
            "claim": f"files/{entry.id}.toml",
            "certificate": f"files/{entry.id}.json",
            "proof": f"files/{entry.id}.md",
        }
        for model in models
        for group in model.groups
        for entry in group
    ]
    pages = [{**model.summary(), "page": f"models/{model.slug}.html"} for model in models]
    return json.dumps({"version": 1, "entries": entries, "models": pages}, indent=1) + "\n"


def _iter_link_fragments(text: str) -> Iterator[tuple[str, str | None]]:
    """Yield the fragments of `text` as (fragment, URL). Only an arXiv number or a DOI has a URL."""
    position = 0
    for match in _REFERENCE.finditer(text):
        yield text[position : match.start()], None
        arxiv, doi = match["arxiv"], match["doi"]
        yield match[0], f"https://arxiv.org/abs/{arxiv}" if arxiv else f"https://doi.org/{doi}"
        position = match.end()
    yield text[position:], None


def _render_kind(entry: Entry) -> Markup:
    """Return the kind of `entry` as a capitalised phrase in HTML."""
    phrase = wording.describe_kind(entry, "latex")
    return render_inline_math(phrase[0].upper() + phrase[1:])


def _render_energy(entry: Entry) -> Markup:
    """Return "E = " and the energy of `entry` as MathML."""
    return render_mathml(wording.format_energy_equation(entry, "latex"))


_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.globals.update(
    wording=wording,
    version=VERSION,
    iter_link_fragments=_iter_link_fragments,
    render_kind=_render_kind,
    render_energy=_render_energy,
    get_filter_values=_get_filter_values,
    build_search_text=build_search_text,
)
_TEMPLATES.tests.update(
    fields=lambda block: isinstance(block, Fields), items=lambda block: isinstance(block, Items)
)
