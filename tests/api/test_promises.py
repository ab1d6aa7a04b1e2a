"""Every public name, parameter and flag that has been released is still there.

`promises.txt` lists them. After adding one, add its line: `python tests/api/test_promises.py` prints them all.
"""

import contextlib
import inspect
import io
import re
from pathlib import Path

import perplc
from perplc.cli.main import COMMANDS, main
from perplc_runtime.support.limits import LIMITS

CLASSES = {
    "Kernel": """__call__ batch best bind build counts entropy exact explain grad inputs marginals open_types parameters
        sample save save_table tables top""",
    "Result": "items log_items log_weight normalized weight",
    "Results": "log_weight weight",
    "Derivation": "bracketed calls counts indented log_weight used value weight",
    "Call": "args children name result span",
    "Fitted": "log_likelihoods model tables",
}


def parameters(owner, function):
    """A parameter that can be given by position keeps its place."""
    if inspect.isfunction(function):
        for place, each in enumerate(inspect.signature(function).parameters.values()):
            if each.kind is each.POSITIONAL_OR_KEYWORD and each.name != "self":
                yield f"{owner}: {each.name}, at {place}"
            elif each.kind is each.KEYWORD_ONLY:
                yield f"{owner}: {each.name}"


def python_interface():
    for name in perplc.__all__:
        yield f"perplc.{name}"
        yield from parameters(f"perplc.{name}", getattr(perplc, name))
    for name, members in CLASSES.items():
        kind = getattr(perplc, name)
        for member in members.split():
            if hasattr(kind, member) or member in getattr(kind, "__annotations__", ()):
                yield f"{name}.{member}"
                yield from parameters(f"{name}.{member}", getattr(kind, member, None))


def command_line():
    for command in ([name] for name in (*COMMANDS, "-z")):
        with contextlib.redirect_stdout(io.StringIO()) as shown:
            main([*command, "--help"])
        options = re.findall(r"^  (-\S.*?)(?:  |$)", shown.getvalue(), re.MULTILINE)
        for flag in sorted(set(re.findall(r"(?<![\w-])--?[a-zA-Z][\w-]*", " ".join(options))) - {"-h", "--help"}):
            yield " ".join(["perplc", *(command if command[0] in COMMANDS else ()), flag])


def offered():
    return [*python_interface(), *command_line(), *(f"limit {name}" for name in LIMITS)]


def test_nothing_promised_has_gone():
    promised = (Path(__file__).parent / "promises.txt").read_text(encoding="utf-8").splitlines()
    assert len(promised) > 100
    assert sorted(set(promised) - set(offered())) == []


if __name__ == "__main__":
    print(*offered(), sep="\n")
