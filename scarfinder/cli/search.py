"""`scarfinder search`: DMRG-S alone, at one energy on one chain."""

import math
import os
from time import monotonic
from typing import TYPE_CHECKING, Any

import click

from scarfinder.cli.common import (
    EXIT_UNDECIDED,
    json_option,
    out_option,
    overrides_option,
    print_diagnostic,
    print_result,
    show_progress,
)
from scarfinder.errors import InputError

if TYPE_CHECKING:
    from scarfinder.discovery.dmrgs_search import SearchResult
    from scarfinder.tensors.mpo import MPO
    from scarfinder.tensors.mps import MPS

_MAX_LISTED_STATES = 10


def _read_mpo_if_given(model: str, forbid: tuple[str, ...], boundary: str) -> MPO | None:
    """Return the TeNPy MPO in `model` if that is the path of an HDF5 file, and otherwise None.

    `forbid` has the patterns of the MPO's constraint. Without an MPO, it raises InputError unless empty.
    """
    if model.lower().endswith((".h5", ".hdf5")):
        from scarfinder.interchange.state_files import read_mpo

        return read_mpo(model, forbid=forbid, boundary=boundary)
    if forbid:
        raise InputError("this is for a TeNPy MPO; a model file has its own forbid", place="--forbid")
    return None


def _load_initial_state(
    text: str,
    operator: MPO | None,
    model: str,
    overrides: dict[str, str],
    length: int | None,
    order: str | None,
    name: str | None,
    legs: str | None,
) -> MPS:
    """Return the state of `--initial`.

    Args:
        text: The path of a file, or a pattern of levels, which is repeated to give a product state.
        operator: The Hamiltonian as an MPO, or None to load `model` with `overrides`.
        length: The number of sites. The length of `operator` overrides it.
        order, name, legs: How to interpret a file, as for `read_state`. A pattern rejects them.
    """
    import numpy as np

    from scarfinder.dynamics.initial_state import parse_levels
    from scarfinder.interchange.state_files import read_state
    from scarfinder.model.io import load_model
    from scarfinder.model.limits import MAX_LENGTH
    from scarfinder.model.model import Model
    from scarfinder.tensors.mps import MPS

    hamiltonian = operator or load_model(model, overrides)
    loaded_model = hamiltonian if isinstance(hamiltonian, Model) else None
    level_count = hamiltonian.levels
    level_names = loaded_model.level_names if loaded_model else ()
    pattern = None if os.path.exists(text) else parse_levels(text, level_names)
    length = operator.length if operator else length
    if pattern is None:
        return read_state(text, loaded_model, order=order, name=name, legs=legs, length=length)
    if order or name or legs:
        raise InputError(
            "--order, --name and --legs describe a file, and this is a pattern", place="--initial"
        )
    if max(pattern) >= level_count:
        raise InputError(f"the levels run from 0 to {level_count - 1}", place="--initial")
    if length is None or not 2 <= length <= MAX_LENGTH:
        raise InputError(f"a pattern needs a --length from 2 to the limit of {MAX_LENGTH}", place="--initial")
    return MPS.product(np.eye(level_count)[np.resize(pattern, length)])


def _format_result(result: SearchResult) -> str:
    """Return the counts of starts, and a table of the distinct converged states.

    If no start converged, the table has `result.best`: on target if possible, then of the lowest variance.
    """
    from scarfinder.dmrgs.problem import format_energy

    resumed = f" ({result.resumed} from the checkpoint)" if result.resumed else ""
    lines = [
        f"{len(result.converged)} of {result.starts} starts{resumed} converged in {result.seconds:.1f} s."
    ]
    groups = result.distinct()
    rows = [(group[0], str(len(group))) for group in groups[:_MAX_LISTED_STATES]]
    if not groups and result.best:
        lines.append("The nearest to an eigenstate:")
        rows = [(result.best, "-")]
    if rows:
        lines.append(f"{'energy':>16}  {'variance':>8}  {'bond':>4}  {'hits':>5}  state")
    for start, hit_count in rows:
        energy = format_energy(start.energy, result.unit, 9)
        location = f"{result.files.get(start.mark, '')}{'' if start.on_target else '  (off target)'}"
        bond = start.bond_dimension or "-"
        lines.append(f"{energy:>16}  {start.variance:8.1e}  {bond:>4}  {hit_count:>5}  {location}")
    if len(groups) > _MAX_LISTED_STATES:
        lines.append(f"... and {len(groups) - _MAX_LISTED_STATES} more states; --json lists them all.")
    return "\n".join(line.rstrip() for line in lines)


@click.command("search")
@click.argument("model")
@click.option("--energy", required=True, metavar="E", help="The target, such as 0, 1.4, sqrt(2) or L/4.")
@click.option("--length", type=int, metavar="L", help="The number of sites. A state or an MPO has its own.")
@click.option("--chi", default=10, show_default=True, help="The largest bond dimension.")
@click.option("--boundary", type=click.Choice(["open", "ring"]), default="open", show_default=True)
@click.option("--starts", type=int, help="How many starts.  [default: 200, or as many as --time allows]")
@click.option("--time", type=float, metavar="SECONDS", help="Stop after this long.")
@click.option("--seed", default=0, show_default=True, help="Fixes the random starts.")
@click.option("--recipe", type=click.Choice(["tuned", "paper", "simps"]), default="tuned", show_default=True)
@click.option(
    "--initial",
    metavar="STATE",
    help="Start once from a state: a file, or levels to repeat, as in 10 or 'up dn'.",
)
@click.option(
    "--order", type=click.Choice(["levels", "up-down"]), help="The order of a site's states in STATE."
)
@click.option("--name", help="Which state, in an HDF5 file that contains several.")
@click.option("--legs", metavar="LEGS", help="The legs of NumPy arrays in STATE: lpr, or lrp for quimb's.")
@click.option("--forbid", multiple=True, metavar="PATTERN", help="A constraint for a TeNPy MPO, such as 11.")
@click.option("--workers", type=int, help="How many processes.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@overrides_option
@out_option
@json_option
def command(
    model: str,
    initial: str | None,
    order: str | None,
    name: str | None,
    legs: str | None,
    forbid: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Look for eigenstates of small bond dimension by DMRG-S.

    MODEL is a model file, a built-in name, or an HDF5 file with a TeNPy MPO. The same command resumes
    after an interruption; more starts or a larger --chi extend it.
    """
    from scarfinder.discovery.dmrgs_search import resolve_start_count, search_states

    operator = _read_mpo_if_given(model, forbid, options["boundary"])
    state = None
    if initial is not None:
        state = _load_initial_state(
            initial, operator, model, options["overrides"], options["length"], order, name, legs
        )
    elif order or name or legs:
        raise InputError("--order, --name and --legs describe the file of --initial, which is not given")
    start_time = monotonic()
    start_count = resolve_start_count(options["starts"], options["time"], state)
    with show_progress("Searching", 1.0) as update:

        def handle_progress(result: SearchResult) -> None:
            start_fraction = result.starts / (start_count or math.inf)
            time_fraction = (monotonic() - start_time) / (options["time"] or math.inf)
            update(
                max(start_fraction, time_fraction),
                f"{len(result.converged)} of {result.starts} starts converged",
            )

        result = search_states(operator or model, initial=state, progress=handle_progress, **options)
    for warning in result.warnings():
        print_diagnostic(f"warning: {warning}")
    print_result(result.summary() if as_json else {}, as_json, lambda: _format_result(result))
    if result.failed and not result.starts:
        raise SystemExit(EXIT_UNDECIDED)
