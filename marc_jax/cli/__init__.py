"""The `marc-jax` command."""

import gc
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from marc_jax import __version__
from marc_jax.cli.solve import solve_command
from marc_jax.cli.sweep import plot, sweep
from marc_jax.cli.terminal import inform
from marc_jax.methods.user.errors import MethodError


class _Commands(TyperGroup):
    """Shows a warning or bad input as one line on standard error. Bad input exits with status 1."""

    def invoke(self, ctx: Any) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("default", category=UserWarning, module=r"marc_jax\.")
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (ValueError, OSError, MemoryError, MethodError) as error:
            inform(f"error: {_cause(error)}")
            raise typer.Exit(1) from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    inform(f"warning: {message}")


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}".strip()
    return str(error)


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.command("solve")(solve_command)
app.command()(sweep)
app.command()(plot)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"marc-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Allocate subcarriers and power in the OFDMA multiple-access relay channel."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default on `sys.argv`, and raise `SystemExit`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        # The imported libraries stay until the end, so the collector need not walk them, even at exit.
        gc.freeze()
    app(arguments, prog_name="marc-jax")
