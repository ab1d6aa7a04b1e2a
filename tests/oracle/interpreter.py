"""The paper's operational semantics, read straight off the syntax tree. It shares only the parser with the compiler.

A term evaluates, by value, to a distribution `{value: weight}` over all its runs. Nothing is typed, linearized or
eliminated: a value that is dropped is simply not looked at, which is why it costs nothing and refunds nothing.

Two things keep the work finite, and both only ever lose runs. A call that is already under way gives what it gave in
the round before (at first, nothing), and a call whose argument or result is larger than `largest` is cut off. So each
round is a lower bound, the bounds rise to the answer, and a round that needed neither device is exact.

A constructor's value is `(name, field, ...)`, and a tuple's has the name "". A `Nat` and an `Int` are both Python
integers, which is why nothing needs a type. A run that meets a negative or undefined weight goes on with weight NaN.
"""

import functools
import math
import operator
from fractions import Fraction
from typing import NamedTuple

from perplc import syntax
from perplc.syntax import prelude
from perplc_ir import ast

TRUE, FALSE, UNIT, NIL = ("True",), ("False",), ("",), ("Nil",)
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
COMPARISONS = {"!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
ON_INTS = {"div": 2, "mod": 2, "range": 2, "uniform": 2, "len": 1, "at": 2, "min": 2, "max": 2}


class OutOfSteps(Exception):
    pass


class Waiting(NamedTuple):
    """A lambda, an additive tuple or a `fix`, by the `id` of its node, with the locals that it mentions."""

    node: int
    captured: tuple


class Partial(NamedTuple):
    """A lambda, or the name of a global or constructor, with the arguments that it has had so far."""

    function: Waiting | str
    arguments: tuple


class Again(NamedTuple):
    """What the name bound by `fix` stands for."""

    fix: Waiting


@functools.lru_cache(1 << 16)
def size(value):
    match value:
        case int():
            return abs(value)
        case Waiting(_, captured):
            return 1 + sum(size(part) for _, part in captured)
        case Partial(function, arguments):
            return size(function) + sum(map(size, arguments))
        case Again() | str() | (_,):
            return 0
        case ("", *fields):
            return max(map(size, fields))
    return 1 + sum(map(size, value[1:]))


def with_numbers(value):
    """The value with an integer for each `Nat` that is spelled out."""
    match value:
        case int():
            return value
        case ("Zero",):
            return 0
        case ("Succ", less):
            return 1 + with_numbers(less)
    return (value[0], *map(with_numbers, value[1:]))


def elements(value):
    return [] if value == NIL else [value[1], *elements(value[2])]


def chain(elements, rest=NIL):
    return functools.reduce(lambda rest, element: ("Cons", element, rest), reversed(elements), rest)


@functools.cache
def _prelude():
    declarations = syntax.parse(prelude.TEXT + "\n()", "prelude").declarations
    return [each for each in declarations if each.name.text not in ON_INTS]


class Interpreter:
    """`inputs` maps names to values, and `tables` maps names to `{(argument, ..., result): weight}`.

    A table may be among the `inputs` too. With `add=max` a value's weight is that of its heaviest run.
    """

    def __init__(self, program, inputs=None, tables=None, largest=8, steps=100_000, add=operator.add):
        given = (tables or {}) | (inputs or {})
        self.main, self.tables = program.main, {name: each for name, each in given.items() if isinstance(each, dict)}
        self.inputs = {name: with_numbers(value) for name, value in given.items() if name not in self.tables}
        self.largest, self.steps, self.add = largest, steps, add
        self.defines, self.fields = {}, {"False": 0, "True": 0, "Zero": 0, "Succ": 1}
        self.arities = {}
        for declaration in (*_prelude(), *program.declarations):
            self._declare(declaration)
        self.nodes, self.calls, self.earlier = {}, {}, {}
        self.was_cut = self.was_cyclic = False

    def _declare(self, declaration):
        match declaration:
            case ast.Define(name, parameters):
                self.defines[name.text], self.arities[name.text] = declaration, len(parameters)
                self.fields.pop(name.text, None)
            case ast.Data(_, _, constructors):
                for each in constructors:
                    self.fields[each.name.text] = self.arities[each.name.text] = len(each.fields)
            case ast.Extern(name, type):
                axes = []
                while isinstance(type, ast.FunctionType):
                    axes, type = [*axes, type.argument], type.result
                self.arities[name.text] = len(axes)
                for k, axis in enumerate([*axes, type] if name.text in self.tables else ()):
                    if isinstance(axis, ast.NamedType) and axis.name.text == "Fin":
                        extent = self._extent(axis.arguments[0])
                        self.tables[name.text] = {e: w for e, w in self.tables[name.text].items() if e[k] < extent}

    def _extent(self, type):
        match type:
            case ast.SumType(symbol, left, right):
                return ARITHMETIC[symbol](self._extent(left), self._extent(right))
            case ast.NamedType(ast.Name("len"), (ast.NamedType(name),)):
                return len(elements(self.inputs[name.text]))
            case ast.NamedType(name):
                return self.inputs[name.text]
        return int(type.text)

    def next_round(self):
        """The next lower bound. It is the answer unless `was_cut` or `was_cyclic`."""
        self.earlier, self.calls = self.calls, {}
        self.was_cut = self.was_cyclic = False
        return self.run(self.main, {})

    def is_steady(self):
        """Whether another round would give the same again."""
        return not self.was_cyclic or all(
            math.isclose(weight, self.earlier.get(call, {}).get(value, 0), rel_tol=1e-13)
            for call, found in self.calls.items()
            for value, weight in found.items()
        )

    def then(self, first, rest):
        """Every run of `first` followed by every run of `rest(value)`. No weight here is 0, so none is 0 * inf."""
        total = {}
        for value, weight in first.items():
            found = rest(value)
            self.steps -= 1 + len(found)
            for result, more in found.items():
                if product := weight * more:
                    total[result] = self.add(total.get(result, 0), product)
        if self.steps < 0:
            raise OutOfSteps
        return total

    def run_all(self, terms, scope):
        found = {(): 1.0}
        for term in terms:
            values = self.run(term, scope) if found else {}
            self.steps -= len(found) * len(values)
            if self.steps < 0:
                raise OutOfSteps
            found = {(*done, value): a * b for done, a in found.items() for value, b in values.items() if a * b}
        return found

    def run(self, term, scope):
        match term:
            case ast.Name(name):
                return self._name(name, scope)
            case ast.Apply(ast.Name("bernoulli"), (chance,)) if not self._is_bound("bernoulli", scope):
                return self.then(
                    self._weight(chance, scope),
                    lambda p: _weighed(TRUE, p) | _weighed(FALSE, None if p is None else 1 - p),
                )
            case ast.Apply(ast.Name("fold" | "unfold" as word), (inner,)) if not self._is_bound(word, scope):
                return self.run(inner, scope)
            case ast.Apply(function, arguments):
                return self.then(self.run_all((function, *arguments), scope), lambda parts: self.apply(*parts))
            case ast.Block(steps, body):
                return self._block(steps, body, scope)
            case ast.Amb(alternatives):
                return self.then(
                    dict.fromkeys(range(len(alternatives)), 1.0), lambda k: self.run(alternatives[k], scope)
                )
            case ast.If(condition, then, otherwise):
                return self.then(
                    self.run(condition, scope), lambda c: self.run(then if c == TRUE else otherwise, scope)
                )
            case ast.Case(scrutinee, branches):
                return self.then(self.run(scrutinee, scope), lambda value: self._select(value, branches, scope))
            case ast.Tuple(fields):
                return self.then(self.run_all(fields, scope), lambda values: {("", *values): 1.0})
            case ast.List(elements, None):
                return self.then(self.run_all(elements, scope), lambda values: {chain(values): 1.0})
            case ast.List(elements, rest):
                parts = self.run_all((*elements, rest), scope)
                return self.then(parts, lambda values: {chain(values[:-1], values[-1]): 1.0})
            case ast.Equal(operands):
                return self.then(self.run_all(operands, scope), lambda values: {_truth(len(set(values)) == 1): 1.0})
            case ast.Operation("/", ast.Apply(ast.Name("bernoulli") as word, (chance,)), divisor, span):
                return self.run(ast.Apply(word, (ast.Operation("/", chance, divisor, span),), span), scope)
            case ast.Operation():
                return self._operation(term, scope)
            case ast.Number():
                return {int(number_of(term)): 1.0}
            case ast.Lambda():
                return {Partial(self._wait(term, scope), ()): 1.0}
            case ast.AdditiveTuple():
                return {self._wait(term, scope): 1.0}
            case ast.Project(additive, number):
                return self.then(self.run(additive, scope), lambda value: self._project(value, int(number.text) - 1))
            case ast.Fix():
                return self._call(self._wait(term, scope), ())
            case ast.Typed(inner, _):
                return self.run(inner, scope)
        raise AssertionError(term)

    def _weight(self, term, scope):
        """A distribution over a weight's values. None is undefined."""
        match term:
            case ast.Number():
                return {number_of(term): 1.0}
            case ast.Operation(symbol, left, right) if symbol in ARITHMETIC:

                def combined(a, b):
                    return {None if None in (a, b) or (symbol == "/" and b == 0) else ARITHMETIC[symbol](a, b): 1.0}

                return self.then(
                    self._weight(left, scope), lambda a: self.then(self._weight(right, scope), lambda b: combined(a, b))
                )
        return {Fraction(number): weight for number, weight in self.run(term, scope).items()}

    def _is_bound(self, name, scope):
        return name in scope or name in self.arities

    def _name(self, name, scope):
        if name in scope:
            return self._call(scope[name].fix, ()) if isinstance(scope[name], Again) else {scope[name]: 1.0}
        if name in self.inputs:
            return {self.inputs[name]: 1.0}
        if name in ("true", "false") and name not in self.arities:
            return {_truth(name == "true"): 1.0}
        return self.apply(Partial(name, ()))

    def _wait(self, term, scope):
        if id(term) not in self.nodes:
            self.nodes[id(term)] = term, sorted({node.text for node in ast.walk(term) if isinstance(node, ast.Name)})
        return Waiting(id(term), tuple((name, scope[name]) for name in self.nodes[id(term)][1] if name in scope))

    def apply(self, partial, *more):
        function, arguments = partial.function, partial.arguments + more
        if isinstance(function, Waiting):
            arity = len(self.nodes[function.node][0].parameters)
        else:
            arity = next(each[function] for each in (self.fields, self.arities, ON_INTS) if function in each)
        if len(arguments) < arity:
            return {Partial(function, arguments): 1.0}
        now, later = arguments[:arity], arguments[arity:]
        if function in self.fields:
            found = {now[0] + 1 if function == "Succ" else 0 if function == "Zero" else (function, *now): 1.0}
        elif function in ON_INTS and function not in self.arities:
            found = _on_ints(function, *now)
        elif function in self.tables:
            found = {
                entry[-1]: weight for entry, weight in self.tables[function].items() if entry[:-1] == now and weight
            }
        else:
            found = self._call(function, now)
        return self.then(found, lambda result: self.apply(result, *later)) if later else found

    def _call(self, function, arguments):
        call = function, arguments
        if call in self.calls:
            if self.calls[call] is not None:
                return self.calls[call]
            self.was_cyclic = True
            return self.earlier.get(call, {})
        if any(size(part) > self.largest for part in (function, *arguments)):
            self.was_cut = True
            return {}
        self.calls[call] = None
        found = self._enter(function, arguments)
        self.calls[call] = {value: weight for value, weight in found.items() if size(value) <= self.largest}
        self.was_cut |= len(self.calls[call]) < len(found)
        return self.calls[call]

    def _enter(self, function, arguments):
        if isinstance(function, str):
            node, scope = self.defines[function], {}
        else:
            node, scope = self.nodes[function.node][0], dict(function.captured)
        if isinstance(node, ast.Fix):
            return self.run(node.body, scope | {node.name.text: Again(function)})
        return self._bind(tuple(zip(node.parameters, arguments)), scope, lambda inner: self.run(node.body, inner))

    def _project(self, additive, index):
        return self.run(self.nodes[additive.node][0].components[index], dict(additive.captured))

    def _block(self, steps, body, scope):
        if not steps:
            return self.run(body, scope)
        rest = functools.partial(self._block, steps[1:], body)
        match steps[0]:
            case ast.Let(pattern, value):
                return self.then(self.run(value, scope), lambda found: self._bind(((pattern, found),), scope, rest))
            case ast.Factor(weight):
                return self.then(
                    self.then(self._weight(weight, scope), lambda w: _weighed(UNIT, w)), lambda _: rest(scope)
                )
            case ast.Observe(condition):
                return self.then(self.run(condition, scope), lambda value: rest(scope) if value == TRUE else {})

    def _bind(self, pairs, scope, rest):
        """A binder always matches. A bare name in one, or in its tuple, is a variable even if a constructor has it."""
        if not pairs:
            return rest(scope)
        (pattern, value), later = pairs[0], pairs[1:]
        match pattern:
            case ast.TypedPattern(inner, _):
                return self._bind(((inner, value), *later), scope, rest)
            case ast.NamePattern(name, ()):
                return self._bind(later, scope | {name.text: value}, rest)
            case ast.TuplePattern(fields):
                return self._bind((*zip(fields, value[1:]), *later), scope, rest)
            case ast.AdditivePattern(components):
                (index,) = (k for k, part in enumerate(components) if ast.show_node(part) != "_")
                chosen = self._project(value, index)
                return self.then(chosen, lambda found: self._bind(((components[index], found), *later), scope, rest))
        inner = dict(scope)
        assert self._matches(pattern, value, inner)
        return self._bind(later, inner, rest)

    def _select(self, value, branches, scope):
        for branch in branches:
            if self._matches(branch.pattern, value, inner := dict(scope)):
                return self.run(branch.body, inner)
        raise AssertionError(f"no branch for {value}")

    def _matches(self, pattern, value, scope):
        match pattern:
            case ast.NamePattern(ast.Name("true" | "false" as name), ()):
                return value == _truth(name == "true")
            case ast.NamePattern(name, ()) if name.text not in self.fields:
                scope[name.text] = value
                return True
            case ast.NamePattern(name, fields) if isinstance(value, int):
                return (value > 0) == (name.text == "Succ") and all(
                    self._matches(each, value - 1, scope) for each in fields
                )
            case ast.NamePattern(name, fields):
                return value[0] == name.text and all(self._matches(*pair, scope) for pair in zip(fields, value[1:]))
            case ast.TuplePattern(fields):
                return all(self._matches(*pair, scope) for pair in zip(fields, value[1:]))
            case ast.ListPattern(elements, rest):
                for element in elements:
                    if value == NIL or not self._matches(element, value[1], scope):
                        return False
                    value = value[2]
                return value == NIL if rest is None else self._matches(rest, value, scope)
            case ast.Number():
                return value == number_of(pattern)
            case ast.TypedPattern(inner, _):
                return self._matches(inner, value, scope)
        raise AssertionError(pattern)

    def _operation(self, term, scope):
        symbol, left, right = term.operator, term.left, term.right
        if symbol in ("&&", "||"):
            decisive = _truth(symbol == "||")
            return self.then(self.run(left, scope), lambda v: {v: 1.0} if v == decisive else self.run(right, scope))
        both = self.run_all((left, right), scope)
        if symbol in COMPARISONS:
            return self.then(both, lambda pair: {_truth(COMPARISONS[symbol](*pair)): 1.0})
        return self.then(both, lambda pair: {ARITHMETIC[symbol](*pair): 1.0})


def number_of(number):
    if number.text == "Infinity":
        return math.inf
    return Fraction(int(number.text, 0)) if number.text[:2].lower() in ("0x", "0o") else Fraction(number.text)


def _weighed(value, weight):
    return {value: math.nan} if weight is None or weight < 0 else {value: float(weight)} if weight else {}


def _on_ints(name, first, second=None):
    match name:
        case "div" | "mod":
            return {divmod(first, second)[name == "mod"]: 1.0} if second else {}
        case "range" | "uniform":
            return dict.fromkeys(range(first, second), 1.0 if name == "range" else 1 / max(second - first, 1))
        case "min" | "max":
            return {sorted((first, second))[name == "max"]: 1.0}
        case "len":
            return {len(elements(first)): 1.0}
    return {element: 1.0 for index, element in enumerate(elements(first)) if index == second}


def _truth(holds):
    return TRUE if holds else FALSE
