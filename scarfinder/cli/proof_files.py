"""The options by which `prove` and `verify` write a readable proof or a standalone checker."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from scarfinder.certify.certificate import Certificate

_OPTIONS = {
    "--script": "Write the certificate and its checker as one Python file.",
    "--latex": "Write a readable proof as a LaTeX document.",
    "--markdown": "Write a readable proof as Markdown.",
}


def add_proof_file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate the click `command` with --markdown, --latex and --script."""
    for flag, text in _OPTIONS.items():
        command = click.option(flag, metavar="FILE", help=text)(command)
    return command


def write_proof_files(certificate: Certificate, paths: Mapping[str, str | None]) -> dict[str, str]:
    """Write files for the valid `certificate`, and return {kind: path} for those written.

    Args:
        paths: By kind: "certificate", "markdown", "latex" or "script". A path of None is skipped.
    """
    from scarfinder.certify.certificate import checker_script
    from scarfinder.files.writing import write_atomic
    from scarfinder.render.proofs.explanation import explain

    get_explanation = cache(lambda: explain(certificate))
    renderers: dict[str, Callable[[], str]] = {
        "certificate": certificate.text,
        "markdown": lambda: get_explanation().markdown(),
        "latex": lambda: get_explanation().latex(),
        "script": lambda: checker_script(certificate),
    }
    return {kind: str(write_atomic(path, renderers[kind]())) for kind, path in paths.items() if path}
