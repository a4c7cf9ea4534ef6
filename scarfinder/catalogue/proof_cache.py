"""Render the readable proof of an entry on demand, into the user's cache directory.

A readable proof is derived from the certificate, so it is never stored, and the cache may be deleted.
"""

import os
import tempfile
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from scarfinder.catalogue.entry import NO_READABLE_PROOF, Entry
from scarfinder.catalogue.integrity import is_file_intact
from scarfinder.catalogue.layout import compute_digest
from scarfinder.errors import InputError
from scarfinder.files.writing import replace_file


@cache
def _compute_renderer_digest() -> str:
    """Return a hash of the source files in render/, so that a change to them invalidates the cache."""
    sources = sorted((Path(__file__).parents[1] / "render").rglob("*.py"))
    return compute_digest(*(path.read_text("utf-8") for path in sources))[:12]


@cache
def _choose_writable_directory(preferred: Path) -> Path:
    """Return `preferred`, created if necessary, or a temporary directory if it is not writable."""
    try:
        preferred.mkdir(parents=True, exist_ok=True)
        is_writable = os.access(preferred, os.W_OK)
    except OSError:  # as on the nodes of a cluster
        is_writable = False
    return preferred if is_writable else Path(tempfile.mkdtemp(prefix="scarfinder-"))


def get_proof_path(entry: Entry) -> Path:
    """Create the cache directory, and return the path in it for the Markdown proof of `entry`."""
    cache_root = user_cache_path("scarfinder", appauthor=False).absolute()
    directory = _choose_writable_directory(cache_root / "proofs")
    return directory / _compute_renderer_digest() / entry.seals["certificate"] / f"{entry.id}.md"


def write_proof(entry: Entry) -> Path:
    """Cache the proof of `entry` as Markdown and LaTeX if it is absent, and return the Markdown's path.

    Both files are empty if the entry's mechanism is NO_READABLE_PROOF.

    Raises:
        InputError: The certificate is corrupt or does not verify.
    """
    path = get_proof_path(entry)
    if path.is_file():
        return path
    if not is_file_intact(entry, "certificate"):
        raise InputError("missing, truncated or edited since it was stored", entry.certificate)
    markdown = latex = ""
    if entry.mechanism != NO_READABLE_PROOF:
        from scarfinder.render.proofs.explanation import explain

        explanation = explain(entry.certificate)
        markdown, latex = explanation.markdown(), explanation.latex()
    replace_file(path.with_suffix(".tex"), latex)
    replace_file(path, markdown)
    return path
