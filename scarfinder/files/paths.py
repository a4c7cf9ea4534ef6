"""Path types, safe file names, and the location of the shipped data directories."""

import os
import re
from pathlib import Path

PathLike = str | os.PathLike[str]


def slugify(text: str) -> str:
    """Return `text` as at most 48 lower-case ASCII letters, digits and hyphens; "model" if none remain."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:48].strip("-") or "model"


def get_shipped_directory(name: str) -> Path:
    """Return the path of the data directory `name`: "catalogue", "proofs" or "discovery"."""
    package = Path(__file__).resolve().parents[1]
    return (package / "_shipped" if (package / "_shipped").is_dir() else package.parent) / name
