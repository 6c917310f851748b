"""The command line. Each command parses its options and forwards them."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from xcascade._version import __version__
from xcascade.cli.inputs import with_groups_spread
from xcascade.errors import InputError, InputWarning

# The command `name` is the function `name` in `commands/name.py`.
_COMMANDS = (
    "demo",
    "design",
    "inspect",
    "fit",
    "validate",
    "disaggregate",
    "levels",
    "change",
    "catalog",
    "ensemble",
    "table",
    "export",
)


def _version(asked: bool) -> None:
    if asked:
        print(f"xcascade {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Daily climate-model rain to 5-minute rain, and maps of how short extremes change.

    Start with `xcascade demo`. `xcascade COMMAND --help` shows options and examples.
    """


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_top)
    for name in _COMMANDS:
        command = getattr(import_module(f"{__name__}.commands.{name}"), name)
        app.command()(with_groups_spread(command))
    return app


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say("warning", message)

    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        try:
            return _app()(arguments, prog_name="xcascade", standalone_mode=False) or 0
        except (InputError, OSError, ImportError) as error:
            _say("error", error)
            return 1
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            # Typer's usage errors have had several homes, but always this method.
            if not hasattr(error, "format_message"):
                raise
            _say("error", f"{error.format_message()} See --help.")
            return 2
