"""The implementation of `display.Renderer`, which connects certificates and entries to their views."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pathlib import Path

    from scarfinder.catalogue.entry import Entry
    from scarfinder.certify.certificate import Certificate


class DefaultRenderer:
    """Imports each view on first use, since the views import SymPy."""

    def render_certificate_markdown(self, certificate: Certificate) -> str:
        """Return the readable proof of `certificate` as Markdown."""
        from scarfinder.render.proofs.explanation import explain

        return explain(certificate).markdown()

    def render_certificate_latex(self, certificate: Certificate) -> str:
        """Return the LaTeX that a notebook shows for `certificate`."""
        from scarfinder.render.proofs.explanation import explain

        return explain(certificate)._repr_latex_()

    def render_entry_markdown(self, entry: Entry) -> str:
        """Return `entry` as Markdown with LaTeX mathematics."""
        from scarfinder.catalogue.views.notebook import render_entry

        return render_entry(entry)

    def write_entry_proof(self, entry: Entry) -> Path:
        """Write the readable proof of `entry` to the cache if absent, and return the Markdown file's path."""
        from scarfinder.catalogue.proof_cache import write_proof

        return write_proof(entry)
