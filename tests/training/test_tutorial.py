"""The tutorial's snippets, run in order in an empty folder, print what the page shows."""

import functools
import re
import shlex
from pathlib import Path

import perplc
from api_programs import command

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(perplc, "load_kernel", functools.partial(perplc.load_kernel, backend="numpy"))
    kinds, names = [], {}
    for prose, kind, text in re.findall(r"(.*?)^```(\w+)\n(.*?)^```$", PAGE.read_text(), re.MULTILINE | re.DOTALL):
        kinds.append(kind)
        if kind == "console":
            typed, shown = text.split("\n", 1)
            assert command(*shlex.split(typed)[2:]) == (0, shown, "")
        elif kind == "python":
            exec(text, names)
            assert capsys.readouterr().out.split() == re.findall(r"  # (\S+)$", text, re.MULTILINE)
        else:
            Path(re.findall(r"as `(\S+)`", prose)[-1]).write_text(text)
    assert {"perpl", "console", "python"} <= set(kinds)
