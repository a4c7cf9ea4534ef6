"""`scarfinder prove`: decide a claim at every length, in a worker process that the time limit can kill."""

import pickle
from contextlib import closing
from typing import TYPE_CHECKING

import click

from scarfinder.cli.common import (
    EXIT_REFUTED,
    EXIT_SUCCESS,
    EXIT_UNDECIDED,
    json_option,
    overrides_option,
    print_diagnostic,
    print_result,
)
from scarfinder.cli.proof_files import add_proof_file_options, write_proof_files
from scarfinder.errors import InputError, locate_errors
from scarfinder.files.writing import check_outputs
from scarfinder.runtime.process import WorkerProcess

if TYPE_CHECKING:
    from scarfinder.certify.decision import Decision
    from scarfinder.model.claim import Claim

_EXIT_STATUS = {"proved": EXIT_SUCCESS, "refuted": EXIT_REFUTED, "undecided": EXIT_UNDECIDED}
_KILL_DELAY = 0.25  # seconds past the time limit, in which the prover may still stop by itself


def _decide_claim(claim: Claim, narrow: bool, time_limit: float) -> Decision | InputError:
    """Return the result of `prove`, or of `narrow` if `narrow`. An InputError is returned, and not raised."""
    from scarfinder.certify import decision as decision_module

    try:
        return (decision_module.narrow if narrow else decision_module.prove)(claim, time_limit)
    except InputError as error:
        return error


def _decide_in_worker(worker: WorkerProcess, claim: Claim, narrow: bool, time_limit: float) -> Decision:
    """Decide `claim` in `worker`, which is killed after `time_limit` seconds even inside a FLINT call."""
    from scarfinder.certify.decision import TIMED_OUT

    request = pickle.dumps((_decide_claim, (claim, narrow, time_limit)))
    result, failure = worker.call(request, time_limit + _KILL_DELAY)
    if isinstance(result, InputError):
        raise result
    if failure is None:
        return result
    if failure.is_timeout:
        return TIMED_OUT
    raise RuntimeError(f"the prover failed: {failure}")


@click.command("prove")
@click.argument("claim", required=False)
@click.option("--family", metavar="NAME", help="In place of CLAIM, the zero mode of clockN or pxp-spinS.")
@click.option("--boundary", type=click.Choice(["open", "ring"]), help="Of --family.  [default: open]")
@click.option("-o", "--output", metavar="FILE", help="Write the certificate.")
@add_proof_file_options
@click.option("--narrow", is_flag=True, help="If only some lengths fail, prove the claim for the others.")
@click.option(
    "--time",
    "time_limit",
    type=click.FloatRange(min=0, min_open=True),
    default=600,
    show_default=True,
    metavar="SECONDS",
    help="Give up after this long.",
)
@overrides_option
@json_option
def command(
    claim: str | None,
    family: str | None,
    boundary: str | None,
    output: str | None,
    narrow: bool,
    time_limit: float,
    overrides: dict[str, str],
    as_json: bool,
    **proof_paths: str | None,
) -> None:
    """Prove a claim at every length, or give its shortest counterexample."""
    # The worker starts first, so that its imports run beside those of this process.
    with closing(WorkerProcess(preload=["scarfinder.certify.decision"])) as worker:
        from scarfinder.certify import zero_modes
        from scarfinder.model.diagnostics import list_model_warnings
        from scarfinder.model.io import load_claim

        if family and not claim:
            loaded_claim = zero_modes.family_claim(family, boundary or "open", overrides)
        elif claim and not family and not boundary:
            loaded_claim = load_claim(claim, overrides)
        else:
            raise InputError("give a claim file, or else --family NAME; --boundary goes with --family only")
        check_outputs(output, *proof_paths.values(), inputs=loaded_claim.input_files)
        notes = list_model_warnings(loaded_claim.model)
        for text in notes:
            print_diagnostic(f"note: {text}")
        with locate_errors(claim):
            decision = _decide_in_worker(worker, loaded_claim, narrow, time_limit)
    paths = {"certificate": output, **proof_paths}
    files = write_proof_files(decision.certificate, paths) if decision.certificate else {}
    lines = [f"{decision.result}: {decision.reason}", *(f"{kind}: {path}" for kind, path in files.items())]
    print_result({**decision.summary(), "notes": notes, **files}, as_json, "\n".join(lines))
    raise SystemExit(_EXIT_STATUS[decision.result])
