import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def python(*arguments):
    return subprocess.run([sys.executable, *map(str, arguments)], cwd=ROOT, capture_output=True, text=True, timeout=300)


def bench(output, *arguments):
    pytest.importorskip("matplotlib")
    done = python("-m", "bench", "--output", output, "--data", output / "absent", *arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return (output / "performance.md").read_text(encoding="utf-8")


def test_sections_are_stored_one_at_a_time_and_share_a_page(tmp_path):
    bench(tmp_path, "paper", "--quick", "--only", " (5|20)$")
    page = bench(tmp_path, "throughput", "--quick", "--only", "commandtalk")
    rows = json.loads((tmp_path / "results" / "paper.json").read_text(encoding="utf-8"))["rows"]
    assert [row["length"] for row in rows] == [5, 20]
    assert "-7.098086" in page  # The log of 14 * 0.1^4 * 0.9^5.
    assert "skipped: the data set commandtalk is absent" in page
    assert (tmp_path / "performance" / "paper.svg").exists()


def test_the_page_marks_misses_and_wrong_answers(tmp_path):
    figures = {"group": "throughput", "theirs": 1.0, "flops": 1e9, "peak": 8e9}
    rows = [
        {**figures, "name": "dense", "ours": 0.25},
        {**figures, "name": "hmm", "ours": 1.25},
        {"group": "throughput", "name": "pda", "problem": "wrong", "reason": "1 in place of 2"},
    ]
    (tmp_path / "results").mkdir()
    stored = {"date": "2000-01-01", "machine": "An abacus.", "caveats": [], "rows": rows}
    (tmp_path / "results" / "throughput.json").write_text(json.dumps(stored))
    page = bench(tmp_path, "--page")
    assert "| 250 ms | 1 s | 50% | 0.25 | ≤ 0.3 | met |" in page
    assert "| 1.25 | ≤ 0.9 | **MISSED** |" in page
    assert "**WRONG ANSWER**: 1 in place of 2" in page
    assert "| `throughput` | 1 | **1** | 1 **WRONG ANSWER** |" in page


def test_every_program_of_the_sweep_exists():
    done = python("-c", "from bench.sections.sweep import *; print(*GRAMMARS, *CHAINS, *AUTOMATA.values(), sep='\\n')")
    assert done.stdout, done.stderr
    assert [line for line in done.stdout.splitlines() if not Path(line).is_file()] == []
