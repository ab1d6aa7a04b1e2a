"""Write the page and its plots from the stored results. Nothing is measured here."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import Any

from bench import c_loops
from bench.markup import MET, MISSED, PROBLEMS, Block, Table, render
from bench.results import SECTIONS

INTRODUCTION = """
# Performance

`python -m bench` measures everything here and writes this page, so edit `bench/` and not the page.
"""
METHOD = f"""
A time is the best of several runs, by the wall clock, and the sides of a comparison take turns. Work that takes
seconds runs once or twice. BLAS and OpenMP have one thread. Answers are compared before a time is kept: log weights
must agree to 1e-11 relative or 1e-9 absolute, unless a section says otherwise. The C loops are compiled with
`{c_loops.FLAGS}`.
"""
USAGE = """
```sh
pip install -e '.[bench]'     # matplotlib and the other libraries; a missing library is reported as skipped
python -m bench --warm        # compile the kernels and the C loops, and measure nothing
python -m bench               # every section
python -m bench sweep peers   # these sections; the rest of the page comes from bench/results
python -m bench --page        # only write the page
python -m bench --quick       # small sizes and few runs, written to build/bench
python -m bench sweep --only 'symbols hmm' --cpu-time   # some rows, on a busy machine, written to build/bench
```

The exit status is 1 if an answer is wrong, a measurement fails, or a row takes longer than `--limit` (60 seconds). A
missed target is marked, and is no failure.

The public data sets are not in the repository. `--data DIR` names their folder, and rows that need a missing one are
skipped.

- `commandtalk/`: SRI International's `commandtalk.cfg` from NLTK's `large_grammars`, `rule.tsv` (the grammar binarized,
  as a table for `cfg.ppl`) and `sentences.txt`.
- `atis_pcfg/`: `rule.tsv` (David Chiang's `atis.pcfg` from `diprism/fggs`) and `sentences.txt`, drawn from it.
- `bayes/`: four `.bif` networks of the bnlearn repository, from `SHoltzen/dice`, and `expected.json` with queries and
  their posteriors.
"""


def write_page(stored: dict[str, Any], path: Path) -> dict[str, list[Block]]:
    """Gives each stored section's blocks. The plots go in a folder named like the page."""
    sections = {name: list(SECTIONS[name].write(each["rows"], path.with_suffix(""))) for name, each in stored.items()}
    blocks: list[Block] = [
        INTRODUCTION,
        _summary(stored, sections),
        "## Method and hardware",
        METHOD,
        *_machines(stored),
    ]
    for name, body in sections.items():
        blocks += [f"## {SECTIONS[name].TITLE}", *body]
    blocks += ["## Running the benchmarks", USAGE]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n\n".join(filter(None, map(render, blocks))) + "\n", encoding="utf-8")
    return sections


def _summary(stored: dict[str, Any], sections: dict[str, list[Block]]) -> Table:
    lines = []
    for name, section in SECTIONS.items():
        if name not in stored:
            lines.append([section.TITLE, f"`{name}`", "", "", "", "not yet"])
            continue
        found = Counter(each for block in sections[name] if isinstance(block, Table) for each in block.verdicts)
        anchor = re.sub(r"[^\w-]", "", section.TITLE.lower().replace(" ", "-"))
        missed = f"**{found[MISSED]}**" if found[MISSED] else "0"
        targets = [str(found[MET]), missed] if found[MET] or found[MISSED] else ["", ""]
        problems = ", ".join(f"{found[text]} {text}" for text in PROBLEMS.values() if found[text])
        measured = ", ".join([stored[name]["date"], *stored[name]["caveats"]])
        lines.append([f"[{section.TITLE}](#{anchor})", f"`{name}`", *targets, problems, measured])
    return Table(["section", "name", "targets met", "missed", "rows without a figure", "measured"], lines, [])


def _machines(stored: dict[str, Any]) -> list[str]:
    sections: dict[str, list[str]] = {}
    for name, each in stored.items():
        sections.setdefault(each["machine"], []).append(f"`{name}`")
    return [f"For {', '.join(names)}: " * (len(sections) > 1) + machine for machine, names in sections.items()]
