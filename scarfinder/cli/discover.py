"""`scarfinder discover`: the whole pipeline, from a model to certified entries."""

from typing import Any

import click

from scarfinder.cli.common import json_option, out_option, overrides_option
from scarfinder.cli.discovery_report import print_discovery, show_discovery_progress, symbolic_option


@click.command("discover")
@click.argument("model")
@overrides_option
@click.option("--energy", metavar="E", help="The energy to search at.  [default: scan]")
@click.option("--boundary", type=click.Choice(["open", "ring"]), help="[default: both]")
@click.option("--method", type=click.Choice(["auto", "dmrgs", "local"]), help="[default: auto]")
@click.option("--length", type=int, help="The chain that DMRG-S works on.  [default: several]")
@click.option("--chi", type=int, help="The largest bond dimension.  [default: 10]")
@click.option("--starts", type=int, help="Random starts, over all methods.  [default: 200 for dmrgs]")
@click.option(
    "--time", metavar="SECONDS", help="How long to take.  [default without --starts: 90, or 30 at one energy]"
)
@click.option("--seed", type=int, help="[default: 0]")
@symbolic_option
@click.option(
    "--tune", multiple=True, metavar="NAME[=LOW:HIGH]", help="Also solve for this parameter. Repeatable."
)
@click.option("--workers", type=int, help="Processes to use.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@out_option
@json_option
def command(model: str, as_json: bool, **options: Any) -> None:
    """Find a model's exact eigenstates, prove them, and store them.

    MODEL is a model file, a built-in name such as pxp-spin1, or a campaign file.
    The same command again resumes, or extends, the search.
    """
    from scarfinder.discovery.api import discover

    with show_discovery_progress(as_json) as handle_progress:
        result = discover(model, progress=handle_progress, **options)
    print_discovery(result, options["out"], as_json)
