"""`scarfinder verify`: check certificate files."""

import click

from scarfinder.cli.common import (
    EXIT_BAD_INPUT,
    EXIT_REFUTED,
    EXIT_SUCCESS,
    json_option,
    print_diagnostic,
    print_result,
)
from scarfinder.cli.proof_files import add_proof_file_options, write_proof_files
from scarfinder.errors import InputError
from scarfinder.files.writing import check_outputs


@click.command("verify")
@click.argument("certificates", nargs=-1, required=True, metavar="CERTIFICATE...")
@click.option("--full", is_flag=True, help="Also print the theorem as the kernel read it, entry by entry.")
@add_proof_file_options
@json_option
def command(certificates: tuple[str, ...], full: bool, as_json: bool, **proof_paths: str | None) -> None:
    """Check certificates, with no search and no other file."""
    from scarfinder.certify.certificate import Certificate, format_kernel_statement, verify

    has_proof_paths = any(proof_paths.values())
    if has_proof_paths:
        if len(certificates) > 1:
            raise InputError("--markdown, --latex and --script take one certificate")
        check_outputs(*proof_paths.values(), inputs=certificates)
    json_rows: list[dict[str, object]] = []
    lines = []
    exit_status = EXIT_SUCCESS
    for path in certificates:
        try:
            verification = verify(path)
        except InputError as error:  # the other files are still checked
            print_diagnostic(f"error: {error}")
            json_rows.append({"path": path, "valid": False, "step": "file", "reason": str(error)})
            exit_status = EXIT_BAD_INPUT
            continue
        json_row = {"path": path, **verification.summary()}
        json_rows.append(json_row)
        if not verification.valid:
            lines.append(f"{path}: INVALID at the step {verification.step}: {verification.reason}")
            exit_status = max(exit_status, EXIT_REFUTED)
            continue
        lines.append(f"{path}: valid. {verification.statement}")
        if full:
            json_row["theorem"] = theorem = format_kernel_statement(path)
            lines.append(theorem)
        if has_proof_paths:
            files = write_proof_files(Certificate.load(path), proof_paths)
            json_row.update(files)
            lines += [f"{kind}: {file_path}" for kind, file_path in files.items()]
    if lines or as_json:
        is_valid = exit_status == EXIT_SUCCESS
        print_result({"valid": is_valid, "certificates": json_rows}, as_json, "\n".join(lines))
    raise SystemExit(exit_status)
