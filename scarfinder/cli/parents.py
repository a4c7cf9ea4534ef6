"""`scarfinder parents`: the Hamiltonians that keep a state an eigenstate."""

from typing import TYPE_CHECKING

import click

from scarfinder.cli.common import (
    EXIT_SUCCESS,
    EXIT_UNDECIDED,
    json_option,
    out_option,
    overrides_option,
    print_result,
)
from scarfinder.files.writing import check_outputs

if TYPE_CHECKING:
    from scarfinder.inverse.parents.pipeline import Parents

_HEADINGS = {
    True: "Each of these annihilates the state alone, so its coefficient may change from site to site:",
    False: "These keep it only when summed over j:",
}


def _format_parents(result: Parents, width: int, edges: bool) -> str:
    """Return the report of `result` for the terminal. `width` and `edges` are the command's options."""
    chains = "rings" if result.boundary == "ring" else "open chains"
    lines = [
        f"Terms of range {width} that keep the state an eigenstate, on its {chains} of {result.from_length} "
        f"sites or more: {result.dimension}, the identity aside."
    ]
    for termwise, heading in _HEADINGS.items():
        indices = [k for k, is_termwise in enumerate(result.termwise) if is_termwise == termwise]
        if indices:
            lines += ["", heading]
        for k in indices:
            parts = {"": result.terms[k], "left: ": result.left[k], "right: ": result.right[k]}
            lines.append(f"{k + 1:4}  " + "; ".join(prefix + text for prefix, text in parts.items() if text))
    if result.boundary == "open" and not edges:
        lines += ["", "Each term acts wherever all its sites fit. With --edges, the ends may add their own."]
    if not result.proved:
        lines += ["", f"undecided: every parent is a sum of these, but not all are proved: {result.reason}"]
    return "\n".join(lines)


@click.command("parents")
@click.argument("state")
@click.option("--range", "width", type=int, required=True, metavar="R", help="The sites that a term spans.")
@click.option("--edges", is_flag=True, help="On an open chain, let the two ends have terms of their own.")
@click.option("-o", "--output", metavar="FILE", help="Write the model, and its claim as NAME.claim.toml.")
@overrides_option
@out_option
@json_option
def command(
    state: str,
    width: int,
    edges: bool,
    output: str | None,
    overrides: dict[str, str],
    out: str,
    as_json: bool,
) -> None:
    """Find all Hamiltonians that keep a state exact.

    STATE is a claim, a certificate or an id.
    """
    from scarfinder.inverse.parents.pipeline import get_claim_path, parents

    if output:
        check_outputs(output, inputs=[state], side_files=[get_claim_path(output)])
    result = parents(state, width, edges=edges, overrides=overrides, out=out)
    files = dict(zip(("model", "claim"), result.save(output), strict=True)) if output else {}
    written = "".join(f"\n{kind}: {path}" for kind, path in files.items())
    print_result({**result.summary(), **files}, as_json, _format_parents(result, width, edges) + written)
    raise SystemExit(EXIT_SUCCESS if result.proved else EXIT_UNDECIDED)
