"""The command line. Each command parses its options and forwards them."""

import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer

from xcascade._version import __version__
from xcascade.cli.inputs import with_groups_spread
from xcascade.errors import InputError, InputWarning

# Each command, in the order of the help, and the file of `commands/` that has its function.
_COMMANDS = {
    "demo": "demo",
    "design": "design",
    "inspect": "files",
    "fit": "cascade",
    "validate": "validate",
    "disaggregate": "cascade",
    "levels": "depths",
    "change": "change",
    "catalog": "files",
    "ensemble": "change",
    "table": "depths",
    "export": "files",
}

# Such as units=, stamp='end' or overwrite=True; not within a quoted name, a path or a flag's value.
_KEYWORD = re.compile(
    r"(?<![^\s(])(?<!--option )(?<!--select )(?<!--read-option )([a-z_]+)="
    r"('[^']*'|\"[^\"]*\"|True|False|-?\d+(?:\.\d+)?|[\[({][^\[\](){}]*[\])}])?"
    r"(?=[\s,;:)]|\.\s|\.?$)"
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
    for name, file in _COMMANDS.items():
        command = getattr(import_module(f"{__name__}.commands.{file}"), name)
        app.command()(with_groups_spread(command))
    return app


def spell_as_flags(message: str, flags: Collection[str]) -> str:
    """Turn Python's keywords into a command's flags: stamp='end' becomes --stamp end.

    A keyword of `read` without a flag of its own goes through --read-option. Others stay.
    """
    from xcascade.io.common.read_options import ReadOptions

    def respell(match: re.Match[str]) -> str:
        name, value = match[1], (match[2] or "").strip("'\"")
        if value.startswith(("[", "(", "{")):  # such as [2, 3] or {'station': 'A'}
            value = re.sub(r"', '|, ", ",", value[1:-1]).replace("': '", "=").strip("'")
        flag = "--" + name.replace("_", "-")
        if value == "False" and f"--no-{flag[2:]}" in flags:
            return f"--no-{flag[2:]}"
        if flag in flags:
            return flag if value in ("", "True") else f"{flag} {shlex.quote(value)}"
        if "--read-option" in flags and name in ReadOptions.__annotations__:
            return f"--read-option {name}={value and shlex.quote(value)}"
        return match[0]

    return _KEYWORD.sub(respell, message).replace(".cascade.screen()", "'xcascade export --screen'")


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Let a job's time limit end the command as an exception does, so that it tidies up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    app: Any = typer.main.get_command(_app())
    parameters = getattr(app.commands.get(arguments[0]), "params", [])
    flags = {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}
    shown: set[str] = set()

    def say(kind: str, message: object) -> None:
        text = f"{kind}: {spell_as_flags(' '.join(str(message).split()), flags)}"
        if text not in shown:
            shown.add(text)
            print(text, file=sys.stderr)

    with warnings.catch_warnings(), _exit_on_sigterm():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            return app(arguments, prog_name="xcascade", standalone_mode=False) or 0
        except (InputError, OSError, ImportError) as error:
            say("error", error)
            return 1
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except Exception as error:
            # Typer's usage errors have had several homes, but always this method.
            if not hasattr(error, "format_message"):
                raise
            say("error", f"{error.format_message()} See --help.")
            return 2
