"""The `bipclust` command: flags in, a result on standard output, an exit status."""

from __future__ import annotations

import argparse
import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from bipclust_spark.errors import InputError
from bipclust_spark.options import Option, options_of
from bipclust_spark.progress import log, on_stderr
from bipclust_spark.redaction import redact
from bipclust_spark.version import VERSION

# Each is the function of that name in the module of that name under commands/.
COMMANDS = {
    "demo": "go from a made-up log to a decision",
    "plan": "choose the number of clusters from history",
    "design": "cluster the units of a log, and draw their arms",
    "assign": "draw new arms for stored clusters",
    "place": "give arms to the units that arrived after a design",
    "export": "write the files that serve the arms",
    "analyze": "estimate effects, with intervals and bias diagnostics",
    "score": "measure the leak of any clustering",
    "fold": "write the unit-by-unit graph of influence",
    "reproduce": "run the simulation studies of the paper",
}

DONE, FAILED, BAD_INPUT = 0, 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if not logging.root.handlers:  # Else Py4J adds one, to print a traceback for each interrupt.
        logging.root.addHandler(logging.NullHandler())
    with on_stderr(), _termination_as_interrupt():
        try:
            _print(_run(sys.argv[1:] if argv is None else list(argv)))
            return DONE
        except SystemExit as stop:  # argparse has answered --help or --version.
            return int(stop.code or DONE)
        except InputError as error:
            log.error("%s", error)
            return BAD_INPUT
        except KeyboardInterrupt:
            log.error("Interrupted.")
            return FAILED
        except Exception as error:
            log.error("%s", _explain(error))
            return FAILED


def _run(argv: list[str]) -> object:
    overview = _overview()
    name = overview.parse_args(argv[:1] or ["--help"]).command
    # Only the chosen command is imported: Spark, Numba and the plots take seconds to load.
    command = getattr(import_module(f"bipclust_spark.commands.{name}"), name)
    parser = _Parser(prog=f"bipclust {name}", description=COMMANDS[name].capitalize() + ".")
    for option in options_of(command.settings).values():
        _add_flag(parser, option)
    return command.from_flags(vars(parser.parse_args(argv[1:])))


def _overview() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bipclust",
        description="Design and analyze cluster-randomized experiments on bipartite graphs.",
        epilog="`bipclust COMMAND --help` lists a command's flags.",
    )
    parser.add_argument("--version", action="version", version=f"bipclust {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


class _Parser(argparse.ArgumentParser):
    def __init__(self, **details: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, **details)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee `{self.prog} --help`.")


def _add_flag(parser: argparse.ArgumentParser, option: Option) -> None:
    """Flags carry text and no default: the settings class reads, checks and completes them."""
    text = option.help.replace("%", "%%")
    if option.required:
        text += " (required)"
    elif option.default not in (None, ()) and option.kind is not bool:
        listed = option.default if isinstance(option.default, tuple) else [option.default]
        text += f" (default: {','.join(map(str, listed))})"
    if option.kind is bool:
        parser.add_argument(option.flag, help=text, action=argparse.BooleanOptionalAction)
        return
    parser.add_argument(
        option.flag,
        help=text,
        metavar="|".join(option.choices) or option.metavar,
        action="append" if option.repeated else "store",
    )


def _print(result: object) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(str(result).encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # As under `| head`. The result is stored all the same.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explain(error: Exception) -> str:
    """A failure in a few lines, without the hundreds of frames that the JVM adds."""
    if os.environ.get("BIPCLUST_DEBUG"):
        return "".join(traceback.format_exception(error))
    lines = [line.strip() for line in str(error).splitlines()]
    causes = [line for line in lines if line.startswith(("Caused by:", ": "))]
    shown = [f"{type(error).__name__}: {lines[0] if lines else ''}", *causes[-1:]]
    if "OutOfMemoryError" in str(error) or isinstance(error, MemoryError):
        shown.append("Lower --task-edges, or give Spark more memory (SPARK_DRIVER_MEMORY=8g).")
    if "No space left on device" in str(error):
        shown = ["The disk is full. Free some space, or point --scratch or --out elsewhere."]
    shown.append("Set BIPCLUST_DEBUG=1 for the traceback.")
    return "\n".join(redact(line)[:500] for line in shown)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let a scheduler's SIGTERM unwind the run, so that its lock and scratch are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
