import gzip
import unicodedata
from pathlib import Path

import pytest

from api_programs import command, write
from format_samples import CHAIN, ENGLISH, MARKOV, RAIN, SENTENCE, SLASHED

SAMPLES = {
    "english.pcfg": (ENGLISH, "--input", f"w={' '.join(SENTENCE)}"),
    "slashed.pcfg": (SLASHED, "--input", "w=café thé"),
    "rain.bif": (RAIN, "--evidence", "Été=<5"),
    "markov.uai": (MARKOV,),
    "chain.json": (CHAIN,),
}
FORMS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "blank lines and trailing spaces": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_means_the_same_however_it_was_saved(name, form):
    text, *flags = SAMPLES[name]
    plain = command("run", write(Path(name), text), "--json", "--backend=numpy", *flags)
    other = command("run", write(Path(name.upper()), FORMS[form](text)), "--json", "--backend=numpy", *flags)
    assert plain.totals[0] > 0 and other == plain


@pytest.mark.parametrize("form", FORMS)
def test_so_does_evidence(form):
    write(Path("m.uai"), MARKOV)
    write(Path("seen.evid"), FORMS[form]("1\n1 2\n"))
    assert command("run", "m.uai", "--evidence", "seen.evid") == command("run", "m.uai", "--evidence", "1=2")


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_that_is_cut_short_anywhere_never_crashes(name):
    text = SAMPLES[name][0]
    for end in range(0, len(text), len(text) // 25):
        done = command("emit", "ast" if "pcfg" in name else "fgg", write(Path(name), text[:end]))
        assert done.status == 0 or name in done.err
