"""An exact-inference compiler for PERPL.

    kernel = perplc.load_kernel("cfg.ppl")
    model = kernel.bind(rule="rules.tsv", start={"S": 1.0})
    model(w=["show", "me", "flights"]).log_weight()

Each public name is imported when it is first used, so a cached kernel runs without the compiler ever being loaded.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from perplc.api.each import Each as Each
    from perplc.api.kernel import Kernel as Kernel
    from perplc.api.lattice import Lattice as Lattice
    from perplc.api.loading import compile as compile
    from perplc.api.loading import from_nltk as from_nltk
    from perplc.api.loading import load_kernel as load_kernel
    from perplc.api.networks import load_network as load_network
    from perplc.formats.grammars.grammar import Production as Production
    from perplc.formats.grammars.grammar import Word as Word
    from perplc.formats.grammars.treebank import read_trees as read_trees
    from perplc.formats.phylogeny.alignments import read_alignment as read_alignment
    from perplc.formats.phylogeny.newick import read_newick as read_newick
    from perplc.formats.sequences import read_sequences as read_sequences
    from perplc.queries.calls.call import Call as Call
    from perplc.queries.streams.state import Stream as Stream
    from perplc.queries.walk.derivation import Derivation as Derivation
    from perplc.support.diagnostics import CompileError as CompileError
    from perplc.training.em import Fitted as Fitted
    from perplc.training.em import ZeroWeightWarning as ZeroWeightWarning
    from perplc.training.em import fit as fit
    from perplc_runtime.results.result import Result as Result
    from perplc_runtime.results.result import Results as Results
    from perplc_runtime.support.errors import DataError as DataError
    from perplc_runtime.support.errors import DataWarning as DataWarning
    from perplc_runtime.support.errors import LimitError as LimitError
    from perplc_runtime.support.errors import NumericError as NumericError
    from perplc_runtime.support.errors import PerplError as PerplError
    from perplc_runtime.support.errors import QueryError as QueryError
    from perplc_runtime.support.limits import set_limits as set_limits
    from perplc_runtime.support.text import read_text as read_text
    from perplc_runtime.values.logs import Log as Log
    from perplc_runtime.values.scores import Scores as Scores

__version__ = "0.1.0"

_HOMES = {
    "compile": "perplc.api.loading",
    "load_kernel": "perplc.api.loading",
    "load_network": "perplc.api.networks",
    "from_nltk": "perplc.api.loading",
    "read_newick": "perplc.formats.phylogeny.newick",
    "read_alignment": "perplc.formats.phylogeny.alignments",
    "read_sequences": "perplc.formats.sequences",
    "read_text": "perplc_runtime.support.text",
    "read_trees": "perplc.formats.grammars.treebank",
    "load_ipython_extension": "perplc.notebook",
    "Production": "perplc.formats.grammars.grammar",
    "Word": "perplc.formats.grammars.grammar",
    "fit": "perplc.training.em",
    "Fitted": "perplc.training.em",
    "ZeroWeightWarning": "perplc.training.em",
    "Scores": "perplc_runtime.values.scores",
    "Lattice": "perplc.api.lattice",
    "Log": "perplc_runtime.values.logs",
    "Kernel": "perplc.api.kernel",
    "Each": "perplc.api.each",
    "Call": "perplc.queries.calls.call",
    "Derivation": "perplc.queries.walk.derivation",
    "Stream": "perplc.queries.streams.state",
    "Result": "perplc_runtime.results.result",
    "Results": "perplc_runtime.results.result",
    "set_limits": "perplc_runtime.support.limits",
    "PerplError": "perplc_runtime.support.errors",
    "CompileError": "perplc.support.diagnostics",
    "DataError": "perplc_runtime.support.errors",
    "DataWarning": "perplc_runtime.support.errors",
    "LimitError": "perplc_runtime.support.errors",
    "NumericError": "perplc_runtime.support.errors",
    "QueryError": "perplc_runtime.support.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'perplc' has no attribute {name!r}")
    from perplc_runtime.support.collector import importing

    with importing():
        # CPython maps and unmaps memory at each call across a 16 kB boundary of its stack. NumPy's import would make
        # thousands of those if it began below several imports of ours.
        import numpy  # noqa: F401

        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
