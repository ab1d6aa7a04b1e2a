import math
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from perplc.engine import runner

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    """The recipes leave the backend to perplc. Here they stay on NumPy, however slow the machine is."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "COMPILE_SECONDS", math.inf)


@pytest.fixture
def recipe(monkeypatch, capsys):
    """A script's globals. `run` runs it as a command and gives its lines, and `refusal` gives its error."""

    def load(name):
        path = EXAMPLES / f"{name}.py"
        monkeypatch.syspath_prepend(path.parent)

        def run(*arguments):
            monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
            runpy.run_path(str(path), run_name="__main__")
            out, script.err = capsys.readouterr()
            return out.splitlines()

        def refusal(*arguments):
            with pytest.raises(SystemExit) as raised:
                run(*arguments)
            return f"{raised.value.code}{capsys.readouterr().err}"

        script = SimpleNamespace(**runpy.run_path(str(path)), run=run, refusal=refusal)
        return script

    return load


@pytest.fixture
def file():
    def write(name, text):
        Path(name).write_text(text, encoding="utf-8")
        return name

    return write


@pytest.fixture
def picture():
    """The options that ask for a picture, which must have been drawn when the test ends."""
    pytest.importorskip("matplotlib")
    path = Path("picture.svg").absolute()
    yield "--picture", path
    assert "<svg" in path.read_text(encoding="utf-8")
