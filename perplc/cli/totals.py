"""The warning for a call whose total weight is 0 or infinite. Its passes are imported only if it is due."""

from __future__ import annotations

import contextlib
import math
import sys

from perplc.cli.inputs import Case
from perplc.engine.model import Model
from perplc.support.diagnostics import render, wants_colour
from perplc_runtime.results.result import Result
from perplc_runtime.support.errors import PerplError


def warn_of_total(model: Model, case: Case, result: Result) -> bool:
    """A total of 0 is an ordinary answer for an input, unless the program can give no other. Tell if it warned."""
    total = result.wide_weight()[0]
    if total != math.inf and (total or (model.inputs and model.plan.outputs)):
        return False
    from perplc.queries.blame import weight_warning

    sys.stdout.flush()
    with contextlib.suppress(PerplError):  # A kernel file need not have source that still compiles.
        warning = weight_warning(model, case.values, total)
        print(render([warning], model.program.origin.texts, wants_colour(sys.stderr)), file=sys.stderr)
    return True
