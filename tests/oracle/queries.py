"""Cross-checks of the queries, each against the plain weight or the interpreter, on a case's last short call."""

import itertools
import math
import re
from dataclasses import replace
from random import Random

import numpy as np

import perplc
from oracle.compare import Fault, against_interpreter, agree, arguments, attempt, build, key_of
from oracle.lattices import lattices
from oracle.streams import streams
from oracle.universe import all_values
from perplc import syntax
from perplc.support.deep import run_deep

STEP = 1e-6


def _calls(case, expected):
    """The last call with a finite weight other than 0, if there is one. Long calls are passed over."""
    usable = [(call, found) for call, found in zip(case.calls[:4], expected) if 0 < sum(found.values()) < math.inf]
    return usable[-1:]


def gradients(case, model, expected, backend):
    """The counts give the slope of the log weight when each entry's logarithm moves at a rate of its own."""
    chooser = Random(0)
    for call, found in _calls(case, expected):
        tables = case.tables | {name: table for name, table in call.items() if isinstance(table, dict)}
        if not tables:
            return
        rates = {name: {entry: chooser.uniform(0.5, 1.5) for entry in table} for name, table in tables.items()}
        with attempt(f"query counts on {backend}"):
            above, below = (_with_tables(case, call, _moved(tables, rates, step)) for step in (STEP, -STEP))
            for value in [(), (max(found, key=found.get),)]:
                slope = (above.log_weight(*value) - below.log_weight(*value)) / (2 * STEP)
                if not slope < 1000:
                    return
                counts = model.bind(backend=backend).counts(*value, **arguments(call))
                total = sum(_dot(counts[name], rates[name]) for name in rates)
                if not math.isclose(total, slope, rel_tol=1e-5, abs_tol=1e-6):
                    detail = f"on {arguments(call)} and {value}: slope {slope}, but {total} from {counts}"
                    raise Fault(f"query counts on {backend} disagrees", detail)
        yield f"counts on {backend}"


def _moved(tables, rates, step):
    return {name: {e: w * math.exp(step * rates[name][e]) for e, w in table.items()} for name, table in tables.items()}


def _with_tables(case, call, tables):
    bound = {name: tables[name] for name in case.tables}
    return build(replace(case, tables=bound))(**arguments({name: tables.get(name, call[name]) for name in call}))


def _dot(counts, rates):
    """Counts come in the form that their table was given in."""
    if isinstance(counts, np.ndarray):
        return float(counts.ravel() @ list(rates.values()))
    return sum(counts.get(key_of(entry), 0) * rate for entry, rate in rates.items())


def fractions(case, model, expected, backend):
    for call, found in _calls(case, expected) if backend == "numpy" and case.short else ():
        with attempt("query exact"):
            try:
                exact = {
                    value: float(weight)
                    for value, weight in build(case, logs=False).exact(**arguments(call, logs=False)).items()
                }
            except perplc.CompileError as error:
                assert "is not linear" in str(error)
                return
        if not agree(exact, found):
            raise Fault("query exact disagrees", f"on {arguments(call)}: {exact}, where floats give {found}")
        yield "exact fractions"


def heaviest(case, model, expected, backend):
    """`best` finds the interpreter's heaviest run for each value, and `top` goes on from it, within the total."""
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
        if len(top) < 4:
            with attempt(f"query entropy on {backend}"):
                entropy = model.entropy(**arguments(call))
            if not math.isclose(entropy, -sum(w / total * math.log(w / total) for w in top), abs_tol=1e-8):
                raise Fault(f"query entropy on {backend} disagrees", f"on {arguments(call)}: {entropy}, from {top}")
        if any(math.exp(each.log_weight) > best.get(each.value, 0) * (1 + 1e-9) for each in drawn):
            raise Fault(f"query sample on {backend} disagrees", f"on {arguments(call)}: {drawn} and {best}")
        if case.short:
            try:
                run_deep(against_interpreter, syntax.parse(case.source, "case"), case, call, best, max)
            except Fault as fault:
                raise Fault(f"query best on {backend}: {fault.kind}", str(fault)) from fault
        yield f"best, top and sample on {backend}"


def scores(case, model, expected, backend):
    """A soft input means the same as a global that draws each element of a list from its row."""
    found = re.search(r"extern (\w+) : \(?List (Word|Two|Three|Bool|One)\)?;", case.source)
    if not found or re.search(rf"\b(len|at) {found[1]}\b", case.source):
        return
    name, letters, chooser = found[1], all_values((found[2],), case.names), Random(0)
    matrix = [[chooser.choice((0, 0.25, 0.5, 0.5, 0.75)) for _ in letters] for _ in range(3)]
    rows = {f"row{k}": {(letter,): score for letter, score in zip(letters, row)} for k, row in enumerate(matrix)}
    drawn = "".join(f"extern {row} : {found[2]}; " for row in rows) + f"define {name} = [{', '.join(rows)}];"
    twin = replace(case, source=case.source.replace(found[0], drawn), tables=case.tables | rows)
    others = {other: value for other, value in arguments(case.calls[:3][-1]).items() if other != name}
    with attempt(f"query scores on {backend}"):
        soft = dict(model(**others, **{name: perplc.Scores(matrix)}, backend=backend).items())
        hard = dict(build(twin)(**others).items())
    if not agree(soft, hard):
        raise Fault(f"query scores on {backend} disagrees", f"with {name} = {matrix}: {soft}, but drawn it is {hard}")
    yield f"scores on {backend}"


QUERIES = [gradients, fractions, heaviest, scores, lattices, streams]
