"""`scarfinder convert`: write a state for another library, or for a paper."""

from typing import TYPE_CHECKING, Any

import click

from scarfinder.cli.common import json_option, overrides_option, print_result

if TYPE_CHECKING:
    from scarfinder.interchange.conversion import ConversionResult


def _format_result(result: ConversionResult) -> str:
    """Return the report of `result` for the terminal, with the code that loads the file."""
    from scarfinder.interchange.state_files import WRITERS

    if result.state is None:
        return f"Wrote {result.path}"
    bond_dimension = max(result.state.bond_dimensions, default=1)
    details = [f"{result.state.length} sites", f"bond dimension {bond_dimension}"]
    if result.energy is not None:
        details.append(f"energy {result.energy:.12g}")
    details += [f"{name} = {value}" for name, value in (result.values or {}).items()]
    if result.format != "tenpy":
        details.append("level 0 first" if result.order == "levels" else "spin up first")
    loading = WRITERS[result.format].loading_code.format(path=str(result.path))
    return f"Wrote {result.path}: {', '.join(details)}. To load it:\n  {loading}"


def _parse_choices(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    """Return the comma-separated integers in `text`, or None if the option was not given."""
    return None if text is None else [click.INT(part) for part in text.split(",")]


@click.command("convert")
@click.argument("source")
@click.option("-o", "--output", required=True, metavar="FILE", help="The file to write.")
@click.option(
    "--format",
    metavar="FORMAT",
    help="numpy, tenpy, quimb, itensor or latex. By default, as the name ends: "
    ".npz, .tenpy.h5, .quimb.npz, .itensor.h5 or .tex.",
)
@click.option("--length", type=int, help="The number of sites: for a claim, or to confirm a vector's.")
@click.option("--member", type=int, help="Which member of a tower or a manifold, from 0 on.")
@click.option(
    "--choices",
    callback=_parse_choices,
    metavar="0,1,...",
    help="A manifold's choice at each position that has several.",
)
@overrides_option
@click.option("--model", metavar="MODEL", help="The model of a numeric state, which is checked against it.")
@click.option(
    "--order",
    type=click.Choice(["levels", "up-down"]),
    help="The order of a site's states: in SOURCE if that is numeric, else in the output.",
)
@click.option("--legs", metavar="LEGS", help="The legs of NumPy arrays in SOURCE: lpr, or lrp for quimb's.")
@click.option("--conserve", metavar="CHARGE", help="For tenpy: Sz, N or parity.")
@click.option("--name", help="Which state, in an HDF5 file that contains several.")
@json_option
def command(source: str, output: str, overrides: dict[str, str], as_json: bool, **options: Any) -> None:
    """Write a state for NumPy, TeNPy, quimb, ITensor or LaTeX.

    SOURCE is a claim, a certificate, or a numeric state from any of those libraries.
    --set also gives the values of a family's symbols.
    """
    from scarfinder.interchange.conversion import convert

    result = convert(source, output, values=overrides, **options)
    print_result(result.summary(), as_json, _format_result(result))
