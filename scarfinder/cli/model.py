"""`scarfinder model`: see how a model file is read, start a new one, or list the built-in ones."""

import click

from scarfinder.cli.common import json_option, overrides_option, print_result


@click.group("model")
def command() -> None:
    """Check, write or list model files."""


@command.command("check")
@click.argument("model")
@overrides_option
@json_option
def check_model(model: str, overrides: dict[str, str], as_json: bool) -> None:
    """Show how MODEL is read: its levels, constraint, conserved charges and terms."""
    from scarfinder.model.report import describe_model

    report = describe_model(model, overrides)
    print_result(dict(report.data), as_json, report.text)


@command.command("new")
@click.argument("file", required=False)
@click.option("--like", metavar="MODEL", help="Start from this model, and not from the template.")
@json_option
def create_model(file: str | None, like: str | None, as_json: bool) -> None:
    """Write a commented model file to FILE, or print one. An existing file is never replaced."""
    from scarfinder.model.io import new_model, render_model_template

    if file is None:
        text = render_model_template(like=like)
        print_result({"text": text}, as_json, text.rstrip("\n"))
    else:
        path = new_model(file, like=like)
        print_result(
            {"path": str(path)}, as_json, f"Wrote {path}. Edit it, then run: scarfinder model check {path}"
        )


@command.command("list")
@json_option
def list_models(as_json: bool) -> None:
    """List the built-in models."""
    from scarfinder.model.builtin import built_in_models

    models = built_in_models()
    name_width = max(map(len, models))
    text = "\n".join(f"{name:{name_width}}  {description}" for name, description in models.items())
    rows = [{"name": name, "description": description} for name, description in models.items()]
    print_result({"models": rows}, as_json, text)
