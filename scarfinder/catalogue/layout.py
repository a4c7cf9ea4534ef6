"""The syntax of ids, and the path of each file in a results directory.

    catalogue/MODEL/ID.toml     with claims/, evidence/ and models/ beside it
    proofs/MODEL/ID.json

Format version 1 has the same paths without MODEL.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from scarfinder.files.paths import slugify

ENTRY_VERSION = 2
"""The format version in which entries are written."""

ASSOCIATED_FILE_KINDS = ("certificate", "claim", "model", "evidence")
"""The kinds of *associated file*: the files that are stored with an entry's own TOML file."""

ID_DIGIT_COUNT = 12
CHECKSUM_DIGIT_COUNT = 16

ID_PATTERN = "[a-z0-9][a-z0-9-]*-[0-9a-f]{12,64}"
# The store's own subdirectories, and the names that Windows reserves for devices.
_RESERVED_NAME = re.compile("claims|evidence|models|searches|candidates|con|prn|aux|nul|(com|lpt)[0-9]")


def make_id(model_name: str, digest: str, digit_count: int = ID_DIGIT_COUNT) -> str:
    """Return the slug of `model_name`, a hyphen, and the first `digit_count` digits of `digest`."""
    return f"{slugify(model_name)}-{digest[:digit_count]}"


def is_id(text: str) -> bool:
    """Return whether `text` has the syntax of an id, and is therefore safe in a file name or a link."""
    return re.fullmatch(ID_PATTERN, text) is not None


def get_model_slug(entry_id: str) -> str:
    """Return the part of `entry_id` that names the model."""
    return entry_id.rpartition("-")[0]


def get_id_digits(entry_id: str) -> str:
    """Return the hexadecimal digits that end `entry_id`."""
    return entry_id.rpartition("-")[2]


def compute_digest(*texts: str) -> str:
    """Return the hexadecimal SHA-256 hash of `texts`, joined by null characters."""
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def compute_checksum(text: str) -> str:
    """Return the first CHECKSUM_DIGIT_COUNT hexadecimal digits of the SHA-256 hash of `text`."""
    return compute_digest(text)[:CHECKSUM_DIGIT_COUNT]


@dataclass(frozen=True)
class StoreLayout:
    """The paths under the results directory `root`, for entries of the format `version`.

    Every path is derived from an id or a hash, and none is read from a stored file.
    """

    root: Path
    version: int = ENTRY_VERSION

    @property
    def catalogue_directory(self) -> Path:
        return self.root / "catalogue"

    @property
    def certificate_directory(self) -> Path:
        return self.root / "proofs"

    @property
    def candidate_directory(self) -> Path:
        return self.root / "candidates"

    @property
    def search_directory(self) -> Path:
        return self.catalogue_directory / "searches"

    @property
    def sources_path(self) -> Path:
        return self.catalogue_directory / "sources.json"

    @property
    def lock_path(self) -> Path:
        return self.catalogue_directory / ".lock"

    def get_entry_path(self, entry_id: str) -> Path:
        """Return the path of the entry's own TOML file."""
        subdirectory = self._get_subdirectory(get_model_slug(entry_id))
        return self.catalogue_directory / subdirectory / f"{entry_id}.toml"

    def get_associated_paths(self, entry_id: str, model_checksum: str) -> dict[str, Path]:
        """Return the path of each associated file of the entry `entry_id`, by its kind.

        The model file is named by `model_checksum`, so entries share it and two models cannot collide.
        """
        slug = get_model_slug(entry_id)
        directory = self.get_entry_path(entry_id).parent
        return {
            "certificate": self.certificate_directory / self._get_subdirectory(slug) / f"{entry_id}.json",
            "claim": directory / "claims" / f"{entry_id}.toml",
            "model": directory / "models" / f"{make_id(slug, model_checksum)}.toml",
            "evidence": directory / "evidence" / f"{entry_id}.json",
        }

    def list_entry_paths(self, model_name: str | None = None) -> list[Path]:
        """Return the existing entry files of the model `model_name`, or of all models for None."""
        if self.version == 1:
            paths = list(self.catalogue_directory.glob("*.toml"))
            if model_name is None:
                return paths
            return [path for path in paths if get_model_slug(path.stem) == slugify(model_name)]
        subdirectory = "*" if model_name is None else self._get_subdirectory(model_name)
        paths = list(self.catalogue_directory.glob(f"{subdirectory}/*.toml"))
        return [path for path in paths if not _RESERVED_NAME.fullmatch(path.parent.name)]

    def _get_subdirectory(self, model_name: str) -> str:
        """Return the slug of `model_name`, with `_` appended if it is reserved; or "" in format version 1."""
        if self.version == 1:
            return ""
        slug = slugify(model_name)
        return f"{slug}_" if _RESERVED_NAME.fullmatch(slug) else slug
