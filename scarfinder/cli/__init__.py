"""The command line. Each command is a thin call of a public function, and only this package prints."""

import atexit
import gc
from importlib import import_module
from typing import Any

import click

from scarfinder.cli.common import EXIT_BAD_INPUT, configure_terminal, report_error
from scarfinder.errors import InputError
from scarfinder.version import VERSION

COMMANDS = (
    "discover",
    "search",
    "fit",
    "prove",
    "verify",
    "parents",
    "tower",
    "catalogue",
    "convert",
    "model",
)
_EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


class _LazyCommandGroup(click.Group):
    """Loads each command from the module of its name, and exits with status 2 on InputError or OSError."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f".{cmd_name}", __name__).command if cmd_name in COMMANDS else None

    def main(self, *args: Any, **options: Any) -> Any:
        """Run the command line within `configure_terminal`."""
        with configure_terminal():
            return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command. Report an InputError or OSError with exit status 2, and an interrupt with 130."""
        as_json = "--json" in ctx.args
        try:
            return super().invoke(ctx)
        except InputError as error:
            report_error(error, as_json)
        except BrokenPipeError:
            raise
        except OSError as error:
            report_error(InputError(error.strerror or str(error), error.filename), as_json)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. The same command resumes from what had finished.", err=True)
            ctx.exit(_EXIT_INTERRUPTED)
        ctx.exit(EXIT_BAD_INPUT)


@click.group(cls=_LazyCommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="scarfinder")
def main() -> None:
    """Find exact quantum many-body scars, and prove them at every length.

    Exit status: 0 done or proved, 1 refuted or invalid, 2 bad input, 3 undecided.
    """
    atexit.register(gc.freeze)  # The collection at exit would spend 0.2 s on the objects of SymPy and SciPy.
