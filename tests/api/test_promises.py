"""Every public name, parameter and flag that has been released is still there.

`promises.txt` lists them. After adding one, add its line: in `tests`, `python -m api.test_promises` prints them all.
"""

import contextlib
import importlib.util
import inspect
import io
import re
import tempfile
from pathlib import Path

import perplc
from api.release1_cases import WORDS, hmm
from api_programs import write
from perplc.cli.main import COMMANDS, main
from perplc_runtime.support.limits import LIMITS

HAS_TORCH = importlib.util.find_spec("torch") is not None
MODULES = {
    "perplc": " ".join(perplc.__all__),
    "perplc.torch": "Posterior log_weight",
    "perplc.draw": "Picture draw_calls draw_dependence draw_matrix draw_rules draw_spans draw_track",
    "perplc.derivations.calls": "Call walk",
}
CONSTRUCTORS = ("perplc.Lattice", "perplc.Log", "perplc.Scores", "perplc.torch.Posterior")
MEMBERS = {
    "Kernel": """__call__ backend batch best bind build counts each entropy exact explain grad inputs marginals
        open_types parameters posterior prefixes reading sample save save_table stream tables top warnings""",
    "Result": "__getitem__ __iter__ __len__ array items log_array log_items log_weight normalized weight",
    "Results": "__getitem__ __len__ array log_array log_weight weight",
    "Each": "best counts entropy grad log_weight posterior prefixes results sample top weight",
    "ExactResult": "items log_weight normalized weight",
    "Derivation": """array bracketed calls counts indented inputs log_weight paths to_nltk used value value_text
        weight""",
    "Lattice": "arcs final from_fst read start states",
    "Stream": "allowed elements extend length log_end log_next log_weight push",
    "Call": "args children input name result span spans",
    "Fitted": "converged learned log_likelihoods model skipped tables",
    "Production": "lhs rhs",
    "Network": "given log_evidence marginals most_probable query",
    "Explanation": "log_posterior log_weight states",
    "Picture": "save",
    "Phylogeny": "added labels lengths taxa tree",
    "Alignment": "ambiguous taxa",
    "Posterior": "argmax entropy kl log_weight marginals sample",
}


def examples():
    """An object of each kind in `MEMBERS`. Users are handed these, and need not know where their classes are."""
    from perplc.draw import draw_calls

    model = hmm()
    network = perplc.load_network(Path(__file__).parent / "release1" / "two.bif")
    best = model.best(w=WORDS)
    with tempfile.TemporaryDirectory() as folder:
        tree = perplc.read_newick(write(Path(folder, "tree"), "(a:1,b:1);"))
        alignment = perplc.read_alignment(write(Path(folder, "genes"), ">a\nA\n"))
    found = {
        "Kernel": model,
        "Lattice": perplc.Lattice([]),
        "Stream": model.stream(backend="numpy"),
        "Result": model(w=WORDS),
        "Results": model.batch({"w": [WORDS]}),
        "ExactResult": model.exact(w=WORDS),
        "Derivation": best,
        "Call": best.calls[0],
        "Fitted": perplc.fit(model, {"w": [WORDS]}, 1),
        "Production": perplc.Production("S", ()),
        "Network": network,
        "Explanation": network.most_probable(),
        "Picture": draw_calls(best.calls),
        "Each": model.each({"w": [WORDS]}),
        "Phylogeny": tree,
        "Alignment": alignment,
    }
    if HAS_TORCH:
        from perplc.torch import Posterior

        found["Posterior"] = Posterior(model, {"w": [WORDS]})
    return found


def parameters(owner, function):
    """A parameter that can be given by position keeps its place."""
    if inspect.isfunction(function) or owner in CONSTRUCTORS:
        for place, each in enumerate(inspect.signature(function).parameters.values()):
            if each.kind is each.POSITIONAL_OR_KEYWORD and each.name != "self":
                yield f"{owner}: {each.name}, at {place}"
            elif each.kind is each.KEYWORD_ONLY:
                yield f"{owner}: {each.name}"


def python_interface():
    for home, names in MODULES.items():
        if home != "perplc.torch" or HAS_TORCH:
            module = importlib.import_module(home)
            for name in names.split():
                yield f"{home}.{name}"
                yield from parameters(f"{home}.{name}", getattr(module, name))
    for name, example in examples().items():
        for member in MEMBERS[name].split():
            if member in dir(example):
                yield f"{name}.{member}"
                yield from parameters(f"{name}.{member}", getattr(type(example), member, None))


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
    promised = [line for line in promised if HAS_TORCH or not line.startswith(("perplc.torch", "Posterior"))]
    assert sorted(set(promised) - set(offered())) == []


if __name__ == "__main__":
    print(*offered(), sep="\n")
