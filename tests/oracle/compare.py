"""Run one case in every way that there is, and raise a `Fault` unless all the answers agree."""

import contextlib
import itertools
import math
import operator
import re
import traceback
from dataclasses import replace

import numpy as np

import perplc
from oracle.interpreter import Interpreter, OutOfSteps, size, with_numbers
from oracle.universe import to_python
from perplc import lower, planner, syntax
from perplc.api.kernel import model_of
from perplc.engine.runner import numpy_seconds
from perplc.pipeline import Compilation, Options
from perplc.support.deep import run_deep
from perplc_ir import plan_vetting, plan_walk
from perplc_ir.plan import read_columns

TOLERANCE = 1e-9
MOST_ORDERS = 4
EFFORT = 10
MOST_SECONDS = 0.3
STEPS = 40_000
REFUSALS = "cannot be eliminated|infinitely many|cannot take scores|no input can be scores|has no finite range"
BAD_WEIGHT = "negative|undefined|divides by zero"


class Fault(Exception):
    """`kind` stays the same while a case is shrunk."""

    def __init__(self, kind, detail=""):
        super().__init__(f"{kind}\n{detail}")
        self.kind, self.case = kind, None

    def report(self, case):
        """A file that says what went wrong and holds the case: this one, unless it was one of its stresses."""
        return "".join(f"-- {line}\n" for line in str(self).splitlines()) + (self.case or case).text()


class Refused(Exception):
    """The compiler may turn down a well-typed program, but only for a few reasons."""


class BadWeight(Refused):
    """A run met a weight that is negative or undefined."""


@contextlib.contextmanager
def attempt(way):
    try:
        yield
    except (Fault, Refused):
        raise
    except perplc.LimitError as error:
        raise Refused("past a limit") from error
    except perplc.PerplError as error:
        if found := re.search(REFUSALS, str(error)):
            raise Refused(found[0]) from error
        if re.search(BAD_WEIGHT, str(error).splitlines()[0]) and "weight" in str(error):
            raise BadWeight("a bad weight") from error
        first = re.sub(r"`.*?`|\d+", "_", str(error).splitlines()[0])
        raise Fault(f"{way}: {type(error).__name__}: {first[:90]}", str(error)) from error
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise Fault(f"{way}: {type(error).__name__} in {place.name}", traceback.format_exc(-8)) from error


def key_of(entry):
    return tuple(map(to_python, entry)) if entry[1:] else to_python(entry[0])


def table_argument(table, logs=True):
    """An array if the table has a `Fin` axis, sometimes as logarithms; otherwise a mapping."""
    if not any(isinstance(part, int) for entry in itertools.islice(table, 1) for part in entry):
        return {key_of(entry): weight for entry, weight in table.items()}
    array = np.array(list(table.values())).reshape([len(set(axis)) for axis in zip(*table)])
    with np.errstate(divide="ignore"):
        return perplc.Log(np.log(array)) if logs and array.ndim % 2 else array


def build(case, backend="numpy", logs=True, **options):
    tables = {name: table_argument(table, logs) for name, table in case.tables.items()}
    return perplc.compile(case.source, backend, **options).bind(**case.names, **tables)


def arguments(call, logs=True):
    return {
        name: table_argument(each, logs) if isinstance(each, dict) else to_python(each) for name, each in call.items()
    }


def answers(model, case, **how):
    return [dict(model(**arguments(call), **how).items()) for call in case.calls]


def is_affordable(model, call, seconds=MOST_SECONDS * 3):
    runner, encoded = _encoded(model, call)
    return numpy_seconds(runner.bound, encoded.lengths) <= seconds


def _encoded(model, call):
    """The runner that serves a call, which depends on the tables that come with it, and the call as that takes it."""
    split, inputs = model_of(model).for_call(arguments(call))
    return split.runner(), split.runner().encode(inputs)


def plan_for(model, case):
    return model_of(model).for_call(arguments(case.calls[0]))[0].plan


def agree(one, other, tolerance=TOLERANCE, slack=0):
    return all(
        math.isclose(one.get(key, 0), other.get(key, 0), rel_tol=tolerance, abs_tol=slack)
        for key in one.keys() | other.keys()
    )


def require_same(way, case, expected, found):
    for call, one, other in zip(case.calls, expected, found, strict=True):
        if not agree(one, other):
            raise Fault(f"{way} disagrees", f"on {arguments(call)}: {other}, where the first answer was {one}")


def check(case, native=False, queries=(), variants=True):
    """What was checked, as a set of labels. `queries` are some of `oracle.queries.QUERIES`.

    The `variants` are the other ways to compile the program, which take most of the time.
    """
    seen = set()
    try:
        with attempt("-O1"):
            model = build(case)
            if not all(is_affordable(model, call) for call in case.calls[case.short or 1 :]):
                case = replace(case, calls=case.calls[: case.short or 1])
                seen.add("long input left out for its cost")
            expected = answers(model, case)
    except BadWeight:
        return {_bad_weight(case)}
    except Refused as reason:
        return {f"refused: {reason}"}
    seen |= {"answered", *(["nonzero"] * any(expected))}
    seen |= {"infinite weight" for found in expected if math.inf in found.values()}
    program = syntax.parse(case.source, "case")
    for call, found in zip(case.calls[: case.short], expected):
        seen.add(f"interpreter: {run_deep(against_interpreter, program, case, call, found)}")
    ways = [_audit(case, model, expected)]
    ways += [way(case, model, expected) for way in (_unoptimized, _other_orders, _as_literals) if variants]
    ways += [_natively(case, model, expected)] if native else []
    for backend in ("numpy", "native") if native and plan_for(model, case).sweeps else ("numpy",):
        ways += [query(case, model, expected, backend) for query in queries]
    for way in ways:
        try:
            seen.update(way)
        except Refused as reason:
            seen.add(f"{way.__name__.strip('_')} refused: {reason}")
    return seen


def _bad_weight(case):
    """Each short call that is refused for its weights must have a run that meets a bad one."""
    program, label = syntax.parse(case.source, "case"), "bad weight: not confirmed"
    for call in case.calls[: case.short]:
        try:
            with attempt("-O1"):
                found = dict(build(case)(**arguments(call)).items())
        except BadWeight:
            interpreter = Interpreter(program, call, case.tables, 60, STEPS)
            with contextlib.suppress(OutOfSteps):
                bound = [run_deep(interpreter.next_round) for _ in range(12)][-1]
                if any(map(math.isnan, bound.values())):
                    label = "bad weight: confirmed"
                elif not interpreter.was_cut and interpreter.is_steady():
                    raise Fault("a bad weight that no run meets", f"on {arguments(call)}") from None
        except Refused:
            break
        else:
            run_deep(against_interpreter, program, case, call, found)
    return label


def against_interpreter(program, case, call, found, add=operator.add):
    """Raise the lower bounds until they meet the answer. They may not pass it, nor come to rest below it."""
    least = max([4, *(size(with_numbers(each)) for each in call.values() if not isinstance(each, dict))]) + 1
    steps, rests, bound = STEPS, [], {}
    for largest in (least, least + 2, least + 5, 2 * least + 10, 4 * least + 30):
        interpreter = Interpreter(program, call, case.tables, largest, steps, add)
        try:
            for _ in range(400):
                bound = {to_python(value): weight for value, weight in interpreter.next_round().items()}
                detail = f"on {arguments(call)}: {found}, but the interpreter has {bound}"
                if any(map(math.isnan, bound.values())):
                    raise Fault("a bad weight went unnoticed", detail)
                if any(weight > found.get(value, 0) * (1 + TOLERANCE) for value, weight in bound.items()):
                    raise Fault("below the interpreter's lower bound", detail)
                if interpreter.is_steady():
                    break
            else:
                return "met" if agree(bound, found) else "still rising"
        except (OutOfSteps, RecursionError):
            break
        if agree(bound, found):
            return "met" if interpreter.was_cut or interpreter.was_cyclic else "exact"
        if not interpreter.was_cut:
            raise Fault("above the interpreter's answer", detail)
        steps = interpreter.steps
        rests.append(bound)
    # An Int may skip from a small value to one that is cut off.
    if (
        len(rests) == 5
        and "Int" not in case.source
        and agree(rests[2], rests[4], 1e-13)
        and math.inf not in found.values()
    ):
        raise Fault("above the interpreter's limit", detail)
    return "met" if agree(bound, found, 1e-4) and bound else "still rising"


def _audit(case, model, expected):
    plan = plan_for(model, case)
    with attempt("schedule"):
        plan_vetting.check_plan(plan)
        for call in case.calls[:3] if plan.sweeps else ():
            encoded = _encoded(model, call)[1]
            if math.prod(abs(length) + 1 for length in encoded.lengths) < 30:
                plan_walk.check_cells(plan, encoded.lengths, dict(zip(read_columns(plan), encoded.columns)))
                yield "schedule audited"
    if any(stage.knot for sweep in plan.sweeps for stage in sweep.stages):
        yield "knot"


def _unoptimized(case, model, expected):
    with attempt("-O0"):
        require_same("-O0", case, expected, answers(build(case, optimize=False), case))
    yield "-O0"


def _other_orders(case, model, expected):
    compilation = model_of(model).program.compilation
    chosen = {step.instance: step.method for step in compilation.order.steps}
    if chosen:
        yield f"methods: {' and '.join(sorted(set(chosen.values())))}"
    with attempt("orders"):
        orders = run_deep(lambda: list(itertools.islice(lower.orders(compilation.linear), MOST_ORDERS)))
    for order in orders:
        if (forced := {step.instance: step.method for step in order.steps}) != chosen:
            with attempt("another order"):
                # A bad order can take minutes to plan.
                trial = Compilation(case.source, options=Options(forced=forced))
                run_deep(planner.to_equations, trial.fgg, optimize=False, effort=EFFORT)
                found = answers(build(case, forced=forced), case)
            require_same("another order", case, expected, found)
            yield "another order"


def _as_literals(case, model, expected):
    if "extern" in case.source and case.short:
        closed = case.closed(case.calls[case.short - 1])
        with attempt("literals"):
            found = answers(build(closed), closed)
        require_same("literals", case.only(case.short - 1), [expected[case.short - 1]], found)
        yield "externs as literals"


def _natively(case, model, expected):
    if not plan_for(model, case).sweeps:
        return
    with attempt("native"):
        require_same("native", case, expected, answers(model, case, backend="native"))
        if case.calls[0]:
            columns = {name: [arguments(call)[name] for call in case.calls] for name in case.calls[0]}
            batch = model.batch(columns, threads=2, backend="native")
            require_same("a native batch", case, expected, [dict(result.items()) for result in batch])
    yield "native"
    for stress in (case, *case.stresses):
        _in_logarithms(stress)


def _in_logarithms(case):
    """The executors agree even on weights outside the range of doubles."""
    with attempt("binding under stress"):
        model = build(case)
    for index, call in enumerate(map(arguments, case.calls)):
        try:
            with attempt("native under stress"):
                if not is_affordable(model, case.calls[index], MOST_SECONDS):
                    continue
                one, other = (dict(model(**call, backend=backend).log_items()) for backend in ("numpy", "native"))
            if one.keys() != other.keys() or not agree(one, other, 1e-12, TOLERANCE):
                raise Fault("native under stress disagrees", f"on {call}: logarithms {other}, where NumPy has {one}")
        except Fault as fault:
            fault.case = case.only(index)
            raise
