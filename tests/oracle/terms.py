"""Random well-typed terms of any type, from the whole language.

A scope is a list of `(name, type)`. Using a local that cannot be copied takes it out of the list, and alternatives
each start from a copy of the list, so every program is affine by construction. Whether its recursive types can be
eliminated is left to chance.
"""

import functools
from typing import NamedTuple

from oracle.universe import (
    BOOL,
    INT,
    NAT,
    ONE,
    OPEN,
    RECURSIVE,
    STATE,
    THREE,
    TWO,
    UNIT,
    VOID,
    applied,
    constructors,
    is_copyable,
    is_data,
    is_first_order,
    mentions,
    random_value,
    show_type,
    show_value,
)

POLYMORPHIC = {
    "apply": "f x = f x",
    "choose": "x y = amb (factor 0.25 in x) (factor 0.5 in y)",
    "twice": "x = (x, x)",
    "same": "x y = x == y",
    "delay": "x = <x, factor 0.5 in x>",
}


class Global(NamedTuple):
    name: str
    parameters: tuple
    result: tuple


class Terms:
    def __init__(self, draft, externs):
        self.draft, self.externs = draft, externs
        self.chance, self.pick, self.uses = draft.chance, draft.pick, draft.uses
        self.globals, self.under_way, self.polymorphic = [], [], set()
        self.globals_left = 4

    def finite_type(self, depth=1):
        simple = [(4, BOOL), (1, UNIT), (2, TWO), (2, THREE), (1, ONE), (2 * self.externs, STATE)]
        simple.append((9 * self.draft.ints, INT))
        if depth and self.chance(0.3):
            name, count = self.pick((("", 2), ("Opt", 1), ("Sum", 2), ("Rec", 2)))
            return (name, *(self.finite_type(depth - 1) for _ in range(count)))
        return self.draft.weighted(simple)

    def recursive_type(self, element=None):
        name = self.draft.weighted([(5, "List"), (3, "Nat"), *((1, name) for name in RECURSIVE)])
        return NAT if name == "Nat" else (name, element or self.finite_type(0))

    def type(self, depth=2):
        inner = functools.partial(self.type, depth - 1)
        return self.draft.weighted(
            [
                (10, self.finite_type),
                (6, self.recursive_type),
                (4 * bool(depth), lambda: ("->", inner(), inner())),
                (2 * bool(depth), lambda: ("&", *(inner() for _ in range(self.pick((0, 1, 2, 2, 3)))))),
                (2 * bool(depth), lambda: (self.pick(("", "Sum", "Rec")), inner(), inner())),
                (2 * bool(depth), lambda: (self.pick(("Opt", "List")), inner())),
                (1, lambda: self.uses("empty type", ("Opt", VOID))),
            ]
        )()

    def term(self, type, scope, fuel):
        if fuel <= 0:
            return self.leaf(type, scope)
        forms = [
            (4, self.introduce),
            (3, self.amb),
            (3, self.let),
            (9 * any(not is_copyable(t) for _, t in scope) + 2 * bool(scope), self.use_local),
            (2, self.use_term),
            (2, self.conditional),
            (5, self.call),
            (1, self.call_polymorphic),
            (1, self.sugar),
            (4 * (type == BOOL), self.test),
            (14 * (type == INT), self.arithmetic),
            (6 * self.draft.ints * (type == BOOL), self.comparison),
            (5 * self.draft.ints, self.use_ints),
            (3 * (type == NAT or type[0] == "List"), self.call_prelude),
        ]
        return self.draft.weighted(forms)(type, scope, fuel - 1)

    def leaf(self, type, scope):
        fitting = [local for local in scope if local[1] == type]
        if fitting and self.chance(0.9):
            return self.take(self.pick(fitting), scope)
        if type == VOID:
            return "fail"
        if self.externs and is_first_order(type) and not mentions(type, VOID):
            if not is_copyable(type) and self.chance(0.6) and len(self.draft.inputs) < 3:
                return self.draft.input(type)
            if type == INT and self.chance(0.4):
                return self.given_int(scope)
            if type in OPEN or (is_copyable(type) and not mentions(type, INT) and self.chance(0.3)):
                return self.lookup(type, scope)
        if type[0] in RECURSIVE and is_first_order(type) and not mentions(type, ("Void", "State", "Word")):
            budget = self.uses("long literal", 14) if self.chance(0.05) else self.pick((0, 1, 2, 3))
            return show_value(random_value(self.draft.random, type, {}, budget))
        return self.introduce(type, scope, -1)

    def lookup(self, type, scope):
        finite = [local for local in scope if is_copyable(local[1]) and not mentions(local[1], (*VOID, *INT))]
        numbers = [name for name, other in scope if other == INT]
        if (type == INT or (numbers and self.chance(0.6))) and (type == INT or is_plain(type)):
            indices = [self.affine(scope) for _ in range(self.pick((1, 1, 2)) if numbers else 0)]
            given = [local for local in finite if is_plain(local[1])][: self.pick((0, 1))]
            types = [
                *(self.draft.fin() for _ in indices),
                *(t for _, t in given),
                self.draft.fin() if type == INT else type,
            ]
            return applied(self.draft.parameter(*types), indices + [name for name, _ in given])
        most = 1 if self.draft.wide else 2
        given = [self.pick(finite) for _ in range(self.pick((0, 1, 1, most)) if finite else 0)]
        return applied(self.draft.parameter(*(t for _, t in given), type), [name for name, _ in given])

    def given_int(self, scope):
        lists = [name for name, type in self.draft.inputs.items() if type == ("List", INT)]
        if lists and self.chance(0.5):
            return self.uses("at", f"(at {self.pick(lists)} {self.affine(scope)})")
        if self.chance(0.3):
            return self.lookup(INT, scope)
        return f"({self.draft.size()})" if self.chance(0.6) else self.draft.input(INT)

    def affine(self, scope):
        """A short Int, mostly a local plus a constant."""
        numbers = [name for name, type in scope if type == INT]
        if not numbers or self.chance(0.1):
            return show_value(self.pick((0, 0, 1, 2, -1)))
        first, second = self.pick(numbers), self.pick(numbers)
        forms = [(9, "{0}"), (3, "{0} + 1"), (3, "{0} - 1"), (1, "{0} + 2"), (1, "{0} - {1}"), (1, "{0} + {1}")]
        forms += [(1, self.pick(("2 * {0}", "2 - {0}", "-{0}", "div {0} 2", "mod {0} 3", "{0} * {1}")))]
        forms += [(1, self.pick(("min {0} {1}", "max {0} 1", "abs {0}")))]
        return f"({self.draft.weighted(forms).format(first, second)} : Int)"

    def bounded(self, text):
        """An Int whose range does not depend on that of `text`."""
        if self.chance(0.4):
            return f"(mod {text} {self.pick(('2', '3', '4', '(-3)'))})"
        name, low, high = self.draft.fresh("k"), self.pick((0, 0, -2)), self.pick((3, 4))
        return f"(let {name} = {text} in observe {low} <= {name} && {name} < {high} in {name})"

    def arithmetic(self, type, scope, fuel):
        form = self.pick(
            ("({} + {} : Int)",) * 3
            + ("({} - {})", "({} * {})", "(div {} {})", "(mod {} {})", "(range {} {})", "(uniform {} {})")
        )
        text = self.uses("arithmetic", form.format(self.term(INT, scope, fuel - 1), self.term(INT, scope, fuel - 1)))
        return self.bounded(text) if self.chance(0.9 if self.under_way else 0.1) else text

    def comparison(self, type, scope, fuel):
        symbol = self.pick(("<", "<=", ">", ">=", "==", "!="))
        text = f"({self.term(INT, scope, fuel - 1)} {symbol} {self.term(INT, scope, fuel - 1)})"
        if fuel > 0 and self.chance(0.3):
            text = f"({text} {self.pick(('&&', '||'))} {self.comparison(type, scope, fuel - 1)})"
        return self.uses("comparison", f"(not {text})" if self.chance(0.1) else text)

    def weighted(self, scope, text):
        """`text`, after a weight that mentions Ints and now and then is negative or undefined."""
        forms = [(4, "1 / (1 + {0} * {0})"), (3, "(mod {0} 3 + 1) / 4"), (2, "mod {0} 2 / (2 + mod {1} 2)")]
        weight = self.draft.weighted([*forms, (1, self.pick(("{0} / 9", "1 / (2 * {0} * {0})")))])
        weight = self.uses("weight with Ints", weight.format(self.affine(scope), self.affine(scope)))
        return f"(factor {weight} in {text})" if self.chance(0.7) else f"(observe bernoulli ({weight}) in {text})"

    def use_ints(self, type, scope, fuel):
        match self.pick(("draw", "draw", "if", "observe", "case", "weight")):
            case "draw":
                local, value = (self.draft.fresh("i"), INT), self.introduce(INT, scope, 0)
                return f"(let {local[0]} = {value} in {self.within([local], scope, self.maker(type, fuel))})"
            case "if":
                condition = self.comparison(BOOL, scope, 1)
                return "(if {} then {} else {})".format(
                    condition, *self.alternatives(scope, [self.maker(type, fuel - 1)] * 2)
                )
            case "observe":
                either = f"{self.comparison(BOOL, scope, 1)} || {self.comparison(BOOL, scope, 0)}"
                return f"(observe {either} in {self.term(type, scope, fuel)})"
            case "case":
                patterns = [*self.draft.random.sample(("-1", "0", "1", "2"), self.pick((1, 2))), "_"]
                value, bodies = (
                    self.affine(scope),
                    self.alternatives(scope, [self.maker(type, fuel - 1)] * len(patterns)),
                )
                return self.uses(
                    "Int pattern", f"(case {value} of {' | '.join(map('{} -> {}'.format, patterns, bodies))})"
                )
        return self.weighted(list(scope), self.term(type, scope, fuel))

    def take(self, local, scope):
        if not is_copyable(local[1]):
            scope.remove(local)
        return local[0]

    def alternatives(self, scope, makers):
        """Each maker is given its own copy of the scope. What any of them used is gone afterwards."""
        copies = [list(scope) for _ in makers]
        texts = [make(copy) for make, copy in zip(makers, copies)]
        scope[:] = [local for local in scope if all(local in copy for copy in copies)]
        return texts

    def within(self, locals, scope, make):
        scope += locals
        text = make(scope)
        if any(local in scope and not is_copyable(local[1]) for local in locals):
            self.draft.features.add("dropped value")
        scope[:] = [local for local in scope if local not in locals]
        return text

    def maker(self, type, fuel):
        return lambda scope: self.term(type, scope, fuel)

    def introduce(self, type, scope, fuel):
        if type[0] == "->":
            local = self.draft.fresh("x"), type[1]
            annotation = f" : {show_type(type[1])}" * self.chance(0.3)
            body = self.within([local], scope, self.maker(type[2], max(fuel, 1)))
            return self.uses("function", f"(\\{local[0]}{annotation}. {body})")
        if type[0] == "&":
            parts = self.alternatives(scope, [self.maker(part, fuel) for part in type[1:]])
            return self.uses("additive tuple", f"<{', '.join(parts)}>")
        if type == INT:
            low = self.pick((0, 0, 1, -1))
            drawn = f"({self.pick(('range', 'uniform'))} ({low}) {self.pick((2, 3, 4))})"
            return self.uses("range", drawn) if self.chance(0.5) else show_value(self.pick((0, 1, 1, 2, 3, -1)))
        if type in OPEN or type == VOID:
            return self.leaf(type, scope)
        cases = constructors(type)
        if fuel < 0 and type[0] in RECURSIVE:
            name = min(cases, key=lambda name: sum(field[0] in RECURSIVE for field in cases[name]))
        else:
            name = self.pick(cases)
        fields = [self.term(field, scope, fuel - (len(cases[name]) > 1)) for field in cases[name]]
        if name in ("Cons", "Nil") and self.chance(0.5):
            return self.uses("sugar", f"({' :: '.join(fields)})" if fields else "[]")
        return applied(name, fields)

    def amb(self, type, scope, fuel):
        makers = [self.maker(type, fuel - self.pick((0, 1))) for _ in range(self.pick((1, 2, 2, 3)))]
        return self.draft.amb(self.alternatives(scope, makers) + ["fail"] * self.chance(0.1))

    def let(self, type, scope, fuel):
        local = self.draft.fresh("x"), self.type()
        value = self.term(local[1], scope, fuel - 1)
        return f"(let {local[0]} = {value} in {self.within([local], scope, self.maker(type, fuel))})"

    def conditional(self, type, scope, fuel):
        condition = self.term(BOOL, scope, fuel)
        return "(if {} then {} else {})".format(condition, *self.alternatives(scope, [self.maker(type, fuel - 1)] * 2))

    def use_local(self, type, scope, fuel):
        local = self.pick([local for local in scope if not is_copyable(local[1])] or scope)
        if local[1][0] in RECURSIVE and self.globals_left > 0 and self.chance(0.5):
            return self.call_global(self.new_global((local[1],), type), scope, fuel, [self.take(local, scope)])
        return self.eliminate(self.take(local, scope), local[1], type, scope, fuel)

    def use_term(self, type, scope, fuel):
        other = self.type()
        return self.eliminate(self.term(other, scope, fuel - 1), other, type, scope, fuel)

    def eliminate(self, text, had, type, scope, fuel):
        """Take apart `text`, which has the type `had`, and go on to a term of `type`."""
        name = self.draft.fresh("x")
        if had[0] == "->":
            binding, had = f"{name} = {text} {self.term(had[1], scope, fuel - 1)}", had[2]
        elif had[0] == "&" and had[1:]:
            index = self.pick(range(len(had) - 1))
            binder = ", ".join(name if k == index else "_" for k in range(len(had) - 1))
            projection = f"{name} = ({text} : {show_type(had)}).{index + 1}"
            binding, had = projection if self.chance(0.3) else f"<{binder}> = {text}", had[index + 1]
        elif had[0] == "":
            locals = [(self.draft.fresh("x"), field) for field in had[1:]]
            body = self.within(locals, scope, self.maker(type, fuel))
            return f"(let ({', '.join(name for name, _ in locals)}) = {text} in {body})"
        elif is_data(had) and had != VOID:
            return self.case(text, had, scope, lambda scope, _: self.term(type, scope, fuel - 1))
        else:
            binding = f"{name} = {text}"
        return f"(let {binding} in {self.within([(name, had)], scope, self.maker(type, fuel))})"

    def case(self, text, had, scope, make):
        """`make(scope, locals)` gives a branch's body."""
        patterns = [self.pattern(had, name, 0) for name in constructors(had)]
        if self.chance(0.2):
            nested = [self.pattern(had, self.pick(constructors(had)), 2) for _ in range(self.pick((1, 2)))]
            patterns = self.uses("nested pattern", nested + self.pick((patterns, [("_", [])])))

        def branch(locals):
            return lambda inner: self.within(locals, inner, lambda inner: make(inner, locals))

        bodies = self.alternatives(scope, [branch(locals) for _, locals in patterns])
        return f"(case {text} of {' | '.join(f'{pattern} -> {body}' for (pattern, _), body in zip(patterns, bodies))})"

    def pattern(self, type, name, depth):
        texts, locals = [], []
        for field in constructors(type)[name]:
            if depth and (is_data(field) or field[0] == "") and field != VOID and self.chance(0.6):
                text, inner = self.pattern(field, self.pick(constructors(field)), depth - 1)
            else:
                inner = [(text := self.draft.fresh("x"), field)]
            texts.append(text)
            locals += inner
        if depth and name in ("Cons", "Nil", "Zero"):
            return {"Cons": f"({' :: '.join(texts)})", "Nil": "[]", "Zero": "0"}[name], locals
        return applied(name, texts), locals

    def test(self, type, scope, fuel):
        if self.chance(0.25):
            both = self.term(BOOL, scope, fuel), self.pick(("&&", "||")), self.term(BOOL, scope, fuel - 1)
            return self.uses("sugar", f"({' '.join(both)})")
        compared = self.pick([t for _, t in scope if is_first_order(t)] + [self.finite_type(), self.recursive_type()])
        self.draft.features.add("== on finite data" if is_copyable(compared) else "== on recursive data")
        symbol, count = self.pick(((" == ", 2), (" == ", 2), (" != ", 2), (" == ", 3)))
        return f"({symbol.join(self.term(compared, scope, fuel - k) for k in range(count))})"

    def call(self, type, scope, fuel):
        def results(known):
            return [curried(known.parameters[k:], known.result) for k in range(len(known.parameters) + 1)]

        fitting = [known for known in self.globals if type in results(known)]
        if self.globals_left > 0 and (not fitting or self.chance(0.3)):
            wanted = [t for _, t in scope] + [self.type(), self.type()]
            parameters = tuple(self.pick(wanted) for _ in range(self.pick((0, 1, 1, 2))))
            if type[0] == "->" and self.chance(0.6):
                fitting = [self.new_global((*parameters, type[1]), type[2])]
            else:
                fitting = [self.new_global(parameters, type)]
        if not fitting:
            return self.introduce(type, scope, fuel)
        known = self.pick(fitting)
        count = results(known).index(type)
        if count < len(known.parameters):
            self.draft.features.add("partial application")
        return self.call_global(known._replace(parameters=known.parameters[:count]), scope, fuel)

    def call_global(self, known, scope, fuel, first=()):
        rest = [self.term(parameter, scope, fuel - 1) for parameter in known.parameters[len(first) :]]
        text = applied(known.name, [*first, *rest])
        return self.uses("general recursion", f"(factor 0.4 in {text})") if known.name in self.under_way else text

    def new_global(self, parameters, result):
        self.globals_left -= 1
        known = Global(self.draft.fresh("f"), parameters, result)
        self.globals.append(known)
        self.under_way.append(known.name)
        scope = [(self.draft.fresh("x"), type) for type in parameters]
        names = [name for name, _ in scope]
        if parameters and parameters[0][0] in RECURSIVE and self.chance(0.85):
            body = self.case(self.take(scope[0], scope), parameters[0], scope, functools.partial(self.recur, known))
        elif self.chance(0.4):
            again = functools.partial(self.after_calls, known, [()] * self.pick((1, 1, 2)))
            body = self.draft.amb(self.alternatives(scope, [self.maker(result, 1), again]))
        else:
            body = self.term(result, scope, 3)
        self.under_way.pop()
        signature = [f": {show_type(curried(parameters, result))}"] * self.chance(0.3)
        self.draft.define(known.name, names + signature, body)
        return known

    def recur(self, known, scope, locals):
        parts = [[self.take(local, scope)] for local in locals if local[1] == known.parameters[0] and self.chance(0.9)]
        self.draft.features.add("structural recursion")
        return self.after_calls(known, parts, scope)

    def after_calls(self, known, firsts, scope):
        calls = []
        for first in firsts:
            rest = [self.term(type, scope, self.pick((0, 0, 1))) for type in known.parameters[len(first) :]]
            calls.append(applied(known.name, [*first, *rest]))
        if len(calls) == 1 and self.chance(0.3):
            return calls[0]
        if known.result[0] in RECURSIVE and calls:
            # A call under its constructor captures no value of the type that is being built.
            name = self.pick(constructors(known.result))
            fields = constructors(known.result)[name]
            return applied(name, [calls.pop() if calls and f == known.result else self.leaf(f, scope) for f in fields])
        locals = [(self.draft.fresh("r"), known.result) for _ in calls]
        lets = "".join(f"let {name} = {call} in " for (name, _), call in zip(locals, calls))
        return f"({lets}{self.within(locals, scope, self.maker(known.result, 2))})"

    def call_polymorphic(self, type, scope, fuel):
        other = self.type(1)
        options = [
            ("apply", [("->", other, type), other]),
            ("choose", [type, type]),
            ("id", [type]),
            ("const", [type, other]),
            ("fst", [("", type, other)]),
            ("compose", [("->", other, type), ("->", BOOL, other), BOOL]),
            *[("same", [other, other])] * (3 * (type == BOOL and is_first_order(other))),
            *(
                [("twice", [type[1]])] * 5
                if type[0] == "" and type[1:] == type[1:2] * 2 != () and is_copyable(type)
                else []
            ),
            *([("delay", [type[1]])] * 5 if type[0] == "&" and type[1:] == type[1:2] * 2 != () else []),
        ]
        name, parameters = self.pick(options)
        if name in POLYMORPHIC and name not in self.polymorphic:
            self.polymorphic.add(name)
            self.draft.lines.append(f"define {name} {POLYMORPHIC[name]};")
        return self.uses("polymorphism", applied(name, [self.term(each, scope, fuel - 1) for each in parameters]))

    def call_prelude(self, type, scope, fuel):
        if type == NAT:
            items = "List", self.finite_type(0)
            options = [("length", [items]), ("count", [items[1], items]), ("pred", [NAT]), ("double", [NAT])]
            options += [(name, [NAT, NAT]) for name in ("minus", "min", "max", "+", "+")]
        else:
            options = [("reverse", [type]), ("append", [type, type]), ("take", [NAT, type]), ("drop", [NAT, type])]
        name, parameters = self.pick(options)
        arguments = [self.term(each, scope, fuel - 1) for each in parameters]
        return self.uses("prelude", f"({' + '.join(arguments)})" if name == "+" else applied(name, arguments))

    def sugar(self, type, scope, fuel):
        self.draft.features.add("sugar")
        match self.pick(("observe", "bernoulli", "fix", "typed")):
            case "observe":
                condition = self.term(BOOL, scope, fuel - 1)
                return f"(observe bernoulli (1/3) || {condition} in {self.term(type, scope, fuel)})"
            case "bernoulli":
                branches = self.alternatives(scope, [self.maker(type, fuel)] * 2)
                return "(if bernoulli (1 - 0.7) then {} else {})".format(*branches)
            case "fix":
                name, copyable = self.draft.fresh("again"), [local for local in scope if is_copyable(local[1])]
                local = self.draft.fresh("x"), type
                after = self.within([local], list(copyable), self.maker(type, 1))
                again = f"(let {local[0]} = {name} in {after})"
                return self.uses("fix", f"(fix {name}. {self.draft.amb([self.term(type, copyable, fuel), again])})")
        return f"({self.term(type, scope, fuel)} : {show_type(type)})"

    def main(self):
        if self.chance(0.06):
            return self.uses("recursive result", self.term(self.recursive_type(), [], 3))
        locals = [(self.draft.fresh("x"), self.type()) for _ in range(self.pick((0, 1, 1, 2)))]
        lets = "".join(f"let {name} = {self.term(type, [], 2)} in " for name, type in locals)
        return lets + self.within(locals, [], self.maker(self.finite_type(), self.pick((2, 3, 3, 4))))


def is_plain(type):
    """Whether a dense table has one axis for it."""
    return type in (UNIT, BOOL, ONE, TWO, THREE, *OPEN)


def curried(parameters, result):
    return functools.reduce(lambda rest, parameter: ("->", parameter, rest), reversed(parameters), result)
