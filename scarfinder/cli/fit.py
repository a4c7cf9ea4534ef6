"""`scarfinder fit`: from a numerical MPS of another library to certified entries."""

from typing import Any

import click

from scarfinder.cli.common import json_option, out_option, overrides_option
from scarfinder.cli.discovery_report import print_discovery, show_discovery_progress, symbolic_option


@click.command("fit")
@click.argument("model")
@click.argument("state")
@overrides_option
@click.option(
    "--boundary",
    type=click.Choice(["open", "ring"]),
    default="open",
    show_default=True,
    help="STATE's chain.",
)
@click.option(
    "--order", type=click.Choice(["levels", "up-down"]), help="The order of a site's states in STATE."
)
@click.option("--name", help="Which state, in an HDF5 file that contains several.")
@click.option("--legs", metavar="LEGS", help="The legs of NumPy arrays in STATE: lpr, or lrp for quimb's.")
@click.option("--length", type=int, help="The number of sites, for a bare vector.")
@symbolic_option
@click.option("--workers", type=int, help="Processes to use.  [default: one per core]")
@out_option
@json_option
def command(model: str, state: str, as_json: bool, **options: Any) -> None:
    """Compress, fit and prove a numerical eigenstate.

    STATE is an MPS from NumPy, TeNPy, quimb or ITensor. It need only be near an eigenstate of MODEL.
    """
    from scarfinder.discovery.api import fit_state

    with show_discovery_progress(as_json) as handle_progress:
        result = fit_state(model, state, progress=handle_progress, **options)
    print_discovery(result, options["out"], as_json)
