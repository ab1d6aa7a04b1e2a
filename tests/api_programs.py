"""Small programs, and ways to run the command, that the tests of the API and the command line share."""

import contextlib
import io
import json
import subprocess
import sys
from typing import NamedTuple

from perplc.cli.main import main

COIN = "amb (factor 0.25 in True) (factor 0.5 in False)\n"

CFG = """
extern data Symbol;
extern data Word;
data Rhs = Empty | Lexical Word | Unary Symbol | Binary Symbol Symbol;
extern start : Symbol;
extern rule : Symbol -> Rhs;
extern w : List Word;
define gen x rest = case rule x of
  | Empty -> rest
  | Lexical a -> Cons a rest
  | Unary y -> gen y rest
  | Binary y z -> gen y (gen z rest);
if gen start Nil == w then () else fail
"""
RULES = {
    ("S", ("Binary", "S", "S")): 0.1,
    ("S", ("Lexical", "a")): 0.6,
    ("S", ("Lexical", "café")): 0.3,
}
RULES_TSV = "S\tBinary S S\t0.1\nS\tLexical a\t0.6\nS\tLexical café\t0.3\n"

BAG = """
extern data Word;
extern emit : Word;
extern w : List Word;
define all words = case words of Nil -> () | Cons a more -> if emit == a then all more else fail;
all w
"""
"""The product of the words' weights."""


class Done(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def objects(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def totals(self):
        """The total weight on each line of JSON, or its error."""
        return [line.get("error") or sum(row["weight"] for row in line["weights"]) for line in self.objects]


def command(*arguments, stdin=b""):
    """Run `perplc` in this process."""
    out, err, saved = io.StringIO(), io.StringIO(), sys.stdin
    sys.stdin = io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin)))
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main([str(argument) for argument in arguments])
    finally:
        sys.stdin = saved
    assert "internal error" not in err.getvalue(), err.getvalue()
    return Done(status, out.getvalue(), err.getvalue())


def python(code, *arguments, **options):
    """Run Python code in a new process, and give what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
