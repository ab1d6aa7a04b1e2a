"""Cross-checks of the queries, each against the plain weight or the interpreter, on a case's last short call."""

import itertools
import math
from dataclasses import replace
from random import Random

import perplc
from oracle.compare import Fault, against_interpreter, agree, arguments, attempt, build, key_of
from perplc import syntax
from perplc.deep import run_deep

STEP = 1e-6


def _calls(case, expected):
    """The last call with a finite weight other than 0, if there is one. Long calls are passed over."""
    usable = [(call, found) for call, found in zip(case.calls[:4], expected) if 0 < sum(found.values()) < math.inf]
    return usable[-1:]


def gradients(case, model, expected, backend):
    """The counts give the slope of the log weight when each entry's logarithm moves at a rate of its own."""
    chooser = Random(0)
    rates = {name: {entry: chooser.uniform(0.5, 1.5) for entry in table} for name, table in case.tables.items()}

    def moved(step):
        return {name: {e: w * math.exp(step * rates[name][e]) for e, w in t.items()} for name, t in case.tables.items()}

    for call, found in _calls(case, expected) if case.tables else ():
        with attempt(f"query counts on {backend}"):
            above, below = (build(replace(case, tables=moved(step)))(**arguments(call)) for step in (STEP, -STEP))
            for value in [(), (max(found, key=found.get),)]:
                slope = (above.log_weight(*value) - below.log_weight(*value)) / (2 * STEP)
                if not slope < 1000:
                    return
                counts = model.bind(backend=backend).counts(*value, **arguments(call))
                total = sum(counts[name].get(key_of(e), 0) * rate for name in rates for e, rate in rates[name].items())
                if not math.isclose(total, slope, rel_tol=1e-5, abs_tol=1e-6):
                    detail = f"on {arguments(call)} and {value}: slope {slope}, but {total} from {counts}"
                    raise Fault(f"query counts on {backend} disagrees", detail)
        yield f"counts on {backend}"


def fractions(case, model, expected, backend):
    for call, found in _calls(case, expected) if backend == "numpy" and case.short else ():
        with attempt("query exact"):
            try:
                exact = {value: float(weight) for value, weight in model.exact(**arguments(call)).items()}
            except perplc.CompileError as error:
                assert "is not linear" in str(error)
                return
        if not agree(exact, found):
            raise Fault("query exact disagrees", f"on {arguments(call)}: {exact}, where floats give {found}")
        yield "exact fractions"


def heaviest(case, model, expected, backend):
    """`best` finds the interpreter's heaviest run for each value, and `top` goes on from it, within the total."""
    if not hasattr(model, "best"):
        return
    model = model.bind(backend=backend)
    for call, found in _calls(case, expected) if len(max(expected, key=len)) <= 8 else ():
        with attempt(f"query best on {backend}"):
            best = {value: math.exp(model.best(value, **arguments(call)).log_weight) for value in found}
            top = [math.exp(each.log_weight) for each in model.top(4, **arguments(call))]
            drawn = model.sample(3, **arguments(call), seed=0)
        total, most = sum(found.values()), max(best.values())
        in_order = all(later <= earlier * (1 + 1e-9) for earlier, later in itertools.pairwise(top))
        is_whole = math.isclose(sum(top), total) if len(top) < 4 else sum(top) <= total * (1 + 1e-9)
        if not (in_order and is_whole and math.isclose(top[0], most)):
            raise Fault(f"query top on {backend} disagrees", f"on {arguments(call)}: {top}, {best} and {found}")
        if any(math.exp(each.log_weight) > best.get(each.value, 0) * (1 + 1e-9) for each in drawn):
            raise Fault(f"query sample on {backend} disagrees", f"on {arguments(call)}: {drawn} and {best}")
        if case.short:
            try:
                run_deep(against_interpreter, syntax.parse(case.source, "case"), case, call, best, max)
            except Fault as fault:
                raise Fault(f"query best on {backend}: {fault.kind}", str(fault)) from fault
        yield f"best, top and sample on {backend}"


QUERIES = [gradients, fractions, heaviest]
