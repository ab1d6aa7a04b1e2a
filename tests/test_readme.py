"""The README's snippets, the demo's commands and the architecture page's excerpts do what they show."""

import re
import shlex
from pathlib import Path

import pytest

from api_programs import command

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


def test_the_program_and_its_output():
    (program,), (session,) = snippets("README.md", "perpl"), snippets("README.md", "console")
    typed, shown = session.split("\n", 1)
    _, _, *arguments = shlex.split(typed)
    assert (ROOT / arguments[1]).read_text().endswith(program)
    assert command(*arguments).out == shown


def test_the_python_snippet_prints_its_comments(capsys):
    (code,) = snippets("README.md", "python")
    exec(code, {})
    assert capsys.readouterr().out.split() == re.findall(r"  # (\S+)$", code, re.MULTILINE)


def test_the_demo(tmp_path):
    kernel = tmp_path / "grammar.kernel"
    assert command("build", "examples/grammar.ppl", "-o", kernel).out == f"{kernel}\n"
    flags = "--param rule=examples/english.tsv --param start=S --corpus w=examples/sentences.txt --json"
    totals = command("run", kernel, *flags.split()).totals
    assert totals[0] == pytest.approx(0.2 * 0.6 * 0.7 * 0.6 * 0.3 * 0.8 * 0.3)
    assert [total > 0 for total in totals] == [True, True, True, True, False]


def test_the_architecture_page_quotes_each_stage():
    stages = ["ast", "linear", "mufree", "fgg", "plan"]
    for stage, excerpt in zip(stages, snippets("docs/architecture.md", ""), strict=True):
        printed = command("emit", stage, "examples/brackets.ppl").out.splitlines()
        assert [line for line in excerpt.splitlines() if line not in printed] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)(?:#[^)]*)?\)", page.read_text())
        assert [target for target in targets if not (page.parent / target).exists()] == [], page
