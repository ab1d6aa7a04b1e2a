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
    from perplc.derivations.calls import Call as Call
    from perplc.diagnostics import CompileError as CompileError
    from perplc.formats.grammars.grammar import Production as Production
    from perplc.formats.grammars.grammar import Word as Word
    from perplc.formats.grammars.nltk_objects import from_nltk as from_nltk
    from perplc.formats.networks.model import load_network as load_network
    from perplc.kernel import Kernel as Kernel
    from perplc.loading import compile as compile
    from perplc.loading import load_kernel as load_kernel
    from perplc.queries.walk.derivation import Derivation as Derivation
    from perplc.scores import Scores as Scores
    from perplc.training.em import Fitted as Fitted
    from perplc.training.em import ZeroWeightWarning as ZeroWeightWarning
    from perplc.training.em import fit as fit
    from perplc_runtime.errors import DataError as DataError
    from perplc_runtime.errors import LimitError as LimitError
    from perplc_runtime.errors import NumericError as NumericError
    from perplc_runtime.errors import PerplError as PerplError
    from perplc_runtime.errors import QueryError as QueryError
    from perplc_runtime.limits import set_limits as set_limits
    from perplc_runtime.results import Result as Result
    from perplc_runtime.results import Results as Results

__version__ = "0.1.0"

_HOMES = {
    "compile": "perplc.loading",
    "load_kernel": "perplc.loading",
    "load_network": "perplc.formats.networks.model",
    "from_nltk": "perplc.formats.grammars.nltk_objects",
    "load_ipython_extension": "perplc.notebook",
    "Production": "perplc.formats.grammars.grammar",
    "Word": "perplc.formats.grammars.grammar",
    "fit": "perplc.training.em",
    "Fitted": "perplc.training.em",
    "ZeroWeightWarning": "perplc.training.em",
    "Scores": "perplc.scores",
    "Kernel": "perplc.kernel",
    "Call": "perplc.derivations.calls",
    "Derivation": "perplc.queries.walk.derivation",
    "Result": "perplc_runtime.results",
    "Results": "perplc_runtime.results",
    "set_limits": "perplc_runtime.limits",
    "PerplError": "perplc_runtime.errors",
    "CompileError": "perplc.diagnostics",
    "DataError": "perplc_runtime.errors",
    "LimitError": "perplc_runtime.errors",
    "NumericError": "perplc_runtime.errors",
    "QueryError": "perplc_runtime.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'perplc' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]
