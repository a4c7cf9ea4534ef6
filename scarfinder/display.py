"""The interface through which certificates and entries display themselves.

The code that renders them is in higher layers, so they cannot import it. The package's `__init__.py`
registers an implementation of `Renderer` instead.
"""

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from pathlib import Path


class Renderer(Protocol):
    """The views of a `Certificate` and of an `Entry`."""

    def render_certificate_markdown(self, certificate: Any) -> str:
        """Return the readable proof of `certificate` as Markdown."""

    def render_certificate_latex(self, certificate: Any) -> str:
        """Return the LaTeX that a notebook shows for `certificate`."""

    def render_entry_markdown(self, entry: Any) -> str:
        """Return `entry` as Markdown with LaTeX mathematics."""

    def write_entry_proof(self, entry: Any) -> Path:
        """Write the readable proof of `entry` to the cache if absent, and return the Markdown file's path."""


_renderer: Renderer


def register_renderer(renderer: Renderer) -> None:
    """Make `renderer` the one that `get_renderer` returns."""
    global _renderer
    _renderer = renderer


def get_renderer() -> Renderer:
    """Return the registered renderer."""
    return _renderer
