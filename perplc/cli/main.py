"""Find the command, run it, and turn whatever goes wrong into a message and an exit status.

A command is a module with `EXAMPLES`, `add_arguments(parser)` and `run(options) -> int`. Only the one that is asked
for is imported. The status is 0, 1 for a fault in the program or the data, and 2 for one in the command line.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import itertools
import os
import re
import sys
import textwrap
from collections.abc import Sequence

import perplc
from perplc.cli import terminal
from perplc_runtime.support.errors import PerplError

COMMANDS = {
    "run": ("perplc.cli.run", "print the weight of each result value"),
    "best": ("perplc.cli.best", "print the heaviest derivation, or the few heaviest"),
    "sample": ("perplc.cli.sample", "draw derivations in proportion to their weights"),
    "counts": ("perplc.cli.counts", "print expected counts, gradients, marginals or the entropy"),
    "prefixes": ("perplc.cli.prefixes", "print the weight of each prefix of a list, and each element's surprisal"),
    "fit": ("perplc.cli.fit", "train tables on a corpus"),
    "build": ("perplc.cli.build", "compile to a kernel file, and print its path"),
    "check": ("perplc.cli.check", "check types, linearity and that recursive types can be eliminated"),
    "emit": ("perplc.cli.emit", "print the program at one stage of compilation"),
    "explain": ("perplc.cli.explain", "show how each recursive type goes, and the time and memory of a call"),
    "draw": ("perplc.cli.draw", "draw the rules, the plan, a derivation or span marginals"),
    "import": ("perplc.cli.import_", "write a grammar, a network or an FGG as PERPL source and tables"),
    "cache": ("perplc.cli.cache", "show or clear the cache"),
    "limits": ("perplc.cli.limits", "list the limits on sizes"),
}
"""Each command's module and summary."""

WITHOUT_COMMAND = "perplc.cli.classic"
"""The module for a command line that names no command."""

EXAMPLES = """
perplc run coin.ppl
perplc run cfg.ppl --param rule=rules.tsv --param start=S --input w="show me flights"
perplc run --help
"""
INTERRUPTED, PIPE_CLOSED = 130, 141


class UsageError(Exception):
    """The command line makes no sense, in a way that the parser cannot see."""


def main(arguments: Sequence[str] | None = None) -> int:
    """With no arguments this is the whole process, and takes those of the process."""
    terminal.prepare_streams()
    if arguments is None:
        # Passes make many objects and few cycles; and at exit there is no need to look for any.
        gc.set_threshold(50_000, 10, 10)
        atexit.register(gc.freeze)
    try:
        try:
            return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        finally:
            sys.stdout.flush()
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except BrokenPipeError:
        terminal.discard_output()
        return PIPE_CLOSED
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("PERPLC_TRACEBACK"):
            raise
        terminal.report(error if isinstance(error, PerplError) else _explained(error))
        return 1


def _dispatch(arguments: list[str]) -> int:
    first = arguments[0] if arguments else ""
    if first == "help":
        return _dispatch([*arguments[1:2], "--help"])
    if first in COMMANDS:
        module, summary = COMMANDS[first]
        return _run(module, f"perplc {first}", summary[0].upper() + summary[1:] + ".", arguments[1:])
    parser = _overview()
    if first in ("-h", "--help", "-V", "--version"):
        parser.parse_args([first])
    if not arguments:
        parser.print_help(sys.stderr)
        return 2
    if first.startswith("-") and (late := _late_command(arguments)):
        parser.error(f"the command comes first, as in `perplc {late} {first} ...`")
    if not first.isalpha() or os.path.exists(first):
        return _run(WITHOUT_COMMAND, "perplc", None, arguments)
    from perplc.support.wording import suggestion

    return parser.error(f"there is no command `{first}`; {suggestion(first, COMMANDS) or 'see `perplc --help`'}")


def _late_command(arguments: list[str]) -> str | None:
    """A command after its options. The name of a file or of a type that a flag takes is none."""
    for before, word in itertools.pairwise(arguments):
        is_taken = before in ("--defunctionalize", "--refunctionalize") or re.fullmatch(r"-[a-zA-Z]*[odr]", before)
        if word in COMMANDS and not is_taken and not os.path.exists(word):
            return word
    return None


def _run(module: str, name: str, description: str | None, arguments: list[str]) -> int:
    command = importlib.import_module(module)
    parser = _parser(name, description, command.EXAMPLES)
    command.add_arguments(parser)
    parser.add_argument(
        "--limit", action="append", default=[], metavar="NAME=N", help="raise a limit (`perplc limits` lists them)"
    )
    options = parser.parse_args(arguments)
    try:
        _set_limits(options.limit)
        with terminal.data_warnings():
            return int(command.run(options))
    except UsageError as error:
        parser.error(str(error))


def _set_limits(settings: list[str]) -> None:
    from perplc_runtime.support.limits import set_limits

    try:
        set_limits(**{name.replace("-", "_"): amount for name, _, amount in (text.partition("=") for text in settings)})
    except PerplError as error:
        raise UsageError(str(error)) from None


def _overview() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:9} {summary}" for name, (_, summary) in COMMANDS.items())
    parser = _parser("perplc", f"Exact inference for PERPL programs.\n\ncommands:\n{listing}", EXAMPLES)
    parser.usage = "perplc COMMAND [options]\n       perplc [flags of the PERPL paper's compiler] PROGRAM"
    parser.add_argument("-V", "--version", action="version", version=f"perplc {perplc.__version__}")
    return parser


def _parser(name: str, description: str | None, examples: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        prog=name,
        description=description,
        epilog="examples:\n" + textwrap.indent(examples.strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _explained(error: Exception) -> PerplError:
    if isinstance(error, MemoryError):
        return PerplError(f"out of memory{': ' * bool(str(error))}{error}")
    if isinstance(error, OSError):
        terminal.discard_output()
        return PerplError(f"{error.filename or 'cannot write the output'}: {error.strerror or error}")
    return PerplError(
        f"internal error: {type(error).__name__}: {error}\n"
        "This is a fault in perplc, not in your program. PERPLC_TRACEBACK=1 shows where it happened."
    )
