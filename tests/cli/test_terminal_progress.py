"""What a real terminal shows while a command works."""

import contextlib
import os
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")

PROGRAM = """
extern data Word
extern emit : Word
extern w : List Word
define all xs = case xs of [] => () | x :: more => observe emit == x in all more
all w
"""
SLOWLY = """
import sys, time
from perplc.cli.main import main
from perplc.engine.runner import Runner
from perplc.support import progress

progress.DELAY, progress.TICK, bind = 0, 0.01, Runner.__init__
Runner.__init__ = lambda *given, **named: (time.sleep(0.05), bind(*given, **named))[1]
common = ["bag.ppl", "--param", "emit=emit.tsv", "--backend", "numpy"]
main(["run", *common, "--input", "w=a b"])
main(["fit", *common, "--corpus", "w=lines.txt", "-n", "2"])
"""


def test_a_call_shows_its_time_and_a_fit_its_progress(tmp_path):
    for name, text in {"bag.ppl": PROGRAM, "emit.tsv": "a\t0.5\nb\t0.5\n", "lines.txt": "a a b\n"}.items():
        (tmp_path / name).write_text(text)
    ours, theirs = pty.openpty()
    environment, shown = {**os.environ, "TERM": "xterm"}, b""
    with subprocess.Popen([sys.executable, "-c", SLOWLY], cwd=tmp_path, env=environment, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    text = shown.decode()
    assert all(label in text for label in ("running 00:0", "preparing 00:0", "fit:", "iteration 1")), text
    lines = [line.rpartition("\r")[2].split() for line in text.split("\r\n")]
    assert ["()", "0.25", "-1.38629436112"] in lines
    assert not any(word in line for line in lines for word in ("running", "preparing", "fit:"))
