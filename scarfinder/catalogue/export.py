"""Export verified entries as documents for a paper or a referee, or as states for other libraries."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from scarfinder.catalogue.audit import verify_entry
from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.records import FileProblem
from scarfinder.catalogue.results import Export
from scarfinder.catalogue.views.wording import format_bibtex
from scarfinder.certify.certificate import checker_script
from scarfinder.errors import InputError, format_suggestion, quote_value
from scarfinder.files.paths import PathLike
from scarfinder.files.writing import OutputDirectory, check_outputs, write_atomic
from scarfinder.interchange.conversion import export_state
from scarfinder.interchange.state_files import FORMAT_SUFFIXES
from scarfinder.model.io import format_claim, format_model, save_claim

_MODEL_SUFFIX = ".model.toml"
# The formats that describe the state at every length. A bundle has all of them.
_DOCUMENT_SUFFIXES = {
    "claim": ".toml",
    "certificate": ".json",
    "script": ".py",
    "proof": ".proof.tex",
    "markdown": ".md",
    "bibtex": ".bib",
}
_SUFFIXES = {**_DOCUMENT_SUFFIXES, **FORMAT_SUFFIXES}
_DOCUMENT_RENDERERS: dict[str, Callable[[Entry], str]] = {
    "claim": lambda entry: format_claim(entry.load_claim(), entry.id + _MODEL_SUFFIX),
    "model": lambda entry: format_model(entry.load_claim().model),
    "certificate": lambda entry: entry.read("certificate"),
    "script": lambda entry: checker_script(entry.load_certificate()),
    "proof": lambda entry: entry.read("latex"),
    "markdown": lambda entry: entry.read("markdown"),
    "bibtex": format_bibtex,
}


@dataclass(frozen=True)
class ExportRequest:
    """What to export and where. An invalid combination raises InputError.

    Attributes:
        format: A document format, a format of `convert`, or "bundle" for all documents.
        path: The output. By default it is the working directory, or for a bundle one named by the id.
        is_single_file: Whether `path` is a file. Otherwise files in it are named by the entries' ids.
        length: The number of sites, for a numeric format.
        member: The index of a member of a tower or manifold.
        values: Values for free symbols.
    """

    format: str
    path: PathLike | None
    is_single_file: bool
    length: int | None
    member: int | None
    values: Mapping[str, object]

    def __post_init__(self) -> None:
        format = self.format
        known_formats = ["bundle", *_SUFFIXES]
        if format not in known_formats:
            hint = format_suggestion(format, known_formats) or f"; the formats are {', '.join(known_formats)}"
            raise InputError(f"{quote_value(format)} is not a format{hint}")
        selects_state = self.length is not None or self.member is not None or bool(self.values)
        if format not in FORMAT_SUFFIXES and selects_state:
            raise InputError(
                f"the format {format} describes the state at every length; "
                f"a length, a member or values go with one of {', '.join(FORMAT_SUFFIXES)}"
            )
        if format in FORMAT_SUFFIXES and format != "latex" and self.length is None:
            raise InputError(f"the format {format} describes the state at one length; give the length")

    def get_destination(self, entry: Entry) -> Path:
        """Return the output file if `is_single_file`, and otherwise the directory for `entry`."""
        return Path(self.path or (entry.id if self.format == "bundle" else "."))

    def export_entries(self, entries: Sequence[Entry], *, skip_invalid: bool) -> Export:
        """Verify and write `entries`. Nothing is written if an output would replace a user's file.

        An entry that cannot be exported raises InputError, or with `skip_invalid` is listed as a problem.
        """
        inputs = [path for entry in entries for path in (entry.path, *entry.files.values())]
        if self.is_single_file:
            (entry,) = entries
            return Export({entry: self._write_single_file(entry, inputs)}, [])
        file_names: dict[Path, list[str]] = defaultdict(list)
        for entry in entries:
            file_names[self.get_destination(entry)] += self._get_file_formats(entry)
        directories = {path: OutputDirectory(path, inputs) for path in file_names}
        for path, names in file_names.items():
            directories[path].check(names)
        result = Export({}, [])
        contents: dict[Path, dict[str, str | bytes]] = defaultdict(dict)
        for entry in entries:
            try:
                verify_entry(entry)
                files = {
                    name: self._render_file(entry, format)
                    for name, format in self._get_file_formats(entry).items()
                }
            except InputError as error:
                if not skip_invalid:
                    raise
                result.problems.append(FileProblem.from_error(entry.path, error))
                continue
            destination = self.get_destination(entry)
            contents[destination] |= files
            result.files[entry] = [destination / name for name in files]
        for path, files in contents.items():
            directories[path].write(files)
        return result

    def _write_single_file(self, entry: Entry, inputs: Sequence[Path]) -> list[Path]:
        """Verify `entry`, write it to the file `self.path`, and return the paths written.

        A claim also gets a model file beside it. Raises InputError rather than replace one of `inputs`.
        """
        output = self.get_destination(entry)
        side_files = [output.with_suffix(_MODEL_SUFFIX)] if self.format == "claim" else []
        check_outputs(output, inputs=inputs, side_files=side_files)
        verify_entry(entry)
        if self.format == "claim":
            return [save_claim(entry.load_claim(), output), *side_files]
        return [write_atomic(output, self._render_file(entry, self.format))]

    def _get_file_formats(self, entry: Entry) -> dict[str, str]:
        """Return the format of each file to write for `entry` in a directory, by file name."""
        stem = entry.id
        if self.length is not None:
            stem += f"-L{self.length}"
        if self.member is not None:
            stem += f"-n{self.member}"
        files = {}
        for format in _DOCUMENT_SUFFIXES if self.format == "bundle" else [self.format]:
            files[stem + _SUFFIXES[format]] = format
            if format == "claim":
                files[stem + _MODEL_SUFFIX] = "model"
        return files

    def _render_file(self, entry: Entry, format: str) -> str | bytes:
        """Return the content of the file of `entry` in `format`."""
        if format in _DOCUMENT_RENDERERS:
            return _DOCUMENT_RENDERERS[format](entry)
        with TemporaryDirectory() as directory:
            path = Path(directory, "state")
            export_state(
                entry.load_claim(), self.length, format, path, values=self.values, member=self.member
            )
            return path.read_bytes()


def is_file_path(path: PathLike | None) -> bool:
    """Return whether `path` is given, is not a directory, and does not end in a separator."""
    return bool(path and not Path(path).is_dir() and not str(path).endswith(("/", "\\")))


def infer_format(file: PathLike | None, length: int | None) -> str:
    """Return the format with the longest suffix that ends `file`.

    If none matches or `file` is None, return "numpy" if `length` is given, and otherwise "bundle".
    """
    name = str(file or "").lower()
    formats = [format for format, suffix in _SUFFIXES.items() if name.endswith(suffix)]
    default = "bundle" if length is None else "numpy"
    return max(formats, key=lambda format: len(_SUFFIXES[format]), default=default)
