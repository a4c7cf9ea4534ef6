"""What `Catalogue.verify`, `export` and `build_site` return.

They are defined separately from the modules that compute them, which import SymPy.
"""

from dataclasses import dataclass
from pathlib import Path

from scarfinder.catalogue.entry import Entry
from scarfinder.catalogue.records import Document, FileProblem


@dataclass(frozen=True)
class Audit:
    """The entries that `passed` verification, and the `problems` of those that failed or cannot be read."""

    passed: list[Entry]
    problems: list[FileProblem]

    @property
    def valid(self) -> bool:
        """Whether every entry passed."""
        return not self.problems

    def summary(self) -> Document:
        """Return the object that `catalogue verify --json` prints."""
        problems = [problem.summary() for problem in self.problems]
        rows = [{"id": entry.id, "path": str(entry.path), "valid": True} for entry in self.passed]
        rows += [{**problem, "valid": False} for problem in problems]
        return {"valid": self.valid, "entries": rows, "problems": problems}


@dataclass(frozen=True)
class Export:
    """The `files` written for each entry, and the `problems` of the entries that were skipped."""

    files: dict[Entry, list[Path]]
    problems: list[FileProblem]

    @property
    def paths(self) -> list[Path]:
        """All files written."""
        return [path for paths in self.files.values() for path in paths]


@dataclass(frozen=True)
class BuiltSite:
    """A site's front page `index`, its `entries`, and the `problems` of the entries that were skipped."""

    index: Path
    entries: list[Entry]
    problems: list[FileProblem]
