"""Every program under tests/programs that says what it should give. To add a test, add a file.

-- expect: VALUE = WEIGHT    each value of nonzero weight (a decimal, a fraction or inf), or `nothing`
-- tolerance: 1e-7           relative; 1e-10 if absent
-- error: LINE WORD...       rejected at that line (* for any), with a message that has each word
-- flags: ARGUMENT...        more arguments for `perplc run`
"""

import re
import shlex
from pathlib import Path

import pytest

from api_programs import command
from source_programs import expectations

FOLDER = Path(__file__).parent / "programs"


def header(path, key):
    found = re.search(rf"^-- {key}: (.*)$", path.read_text(encoding="utf-8"), re.MULTILINE)
    return found[1] if found else ""


def programs(key):
    return [pytest.param(path, id=path.stem) for path in sorted(FOLDER.rglob("*.ppl")) if header(path, key)]


@pytest.mark.parametrize("way", ["--backend numpy", "--backend native", "--backend numpy -O0"])
@pytest.mark.parametrize("path", programs("expect"))
def test_weights(path, way):
    done = command("run", path, "--json", *way.split(), *shlex.split(header(path, "flags")))
    assert done.status == 0, done.err
    found = {row["value"]: float(row["weight"]) for row in done.objects[0]["weights"]}
    expected = expectations(path.read_text(encoding="utf-8"))
    assert found == pytest.approx(expected, rel=float(header(path, "tolerance") or 1e-10), abs=0)


@pytest.mark.parametrize("path", programs("error"))
def test_rejection(path):
    line, *words = header(path, "error").split()
    done = command("run", path, *shlex.split(header(path, "flags")))
    place = re.search(r":(\d+):\d+: error: ", done.err)
    assert done.status == 1 and place, done.err
    assert line in ("*", place[1])
    prose = "\n".join(row for row in done.err[place.end() :].splitlines() if not re.match(r"\s*\d*\s*\|", row))
    assert [word for word in words if not re.search(rf"\b{re.escape(word)}\b", prose)] == []
