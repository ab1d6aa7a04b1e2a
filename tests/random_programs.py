"""Random well-typed affine programs with finitely many runs, which make, drop and compare functions and lists."""

import random

from lowering import LIST

LIBRARY = LIST + (
    "data Maybe a = Nothing | Just a;\n"
    "extern w : List Letter;\n"
    "define coin = amb (factor 2 in True) (factor 3 in False);\n"
    "define short = amb Nil (factor 5 in Cons (if coin then A else B) Nil);\n"
    "define turn xs = case xs of Nil -> Nil | Cons x more -> Cons (if x == A then B else A) (turn more);\n"
    "define last x xs = case xs of Nil -> x | Cons y more -> last y more;\n"
    "define onto done xs = case xs of Nil -> done | Cons x more -> onto (Cons x done) more;\n"
    "define apply f x = f x;\n"
)
EXTERNS = {"w": ["A", "B"]}
CONSTANTS = {"Bool": ["True", "False", "coin"], "Letter": ["A", "B"], "List": ["Nil", "short", "w", "(Cons B Nil)"]}


def random_program(seed):
    generator = _Generator(random.Random(seed))
    return LIBRARY + generator.term(generator.random.choice(["Bool", "Letter", ("pair", "Bool", "Letter")]), {}, 4)


class _Generator:
    """A scope maps names to types, and loses a name that is not copyable when it is used."""

    def __init__(self, source):
        self.random, self.count = source, 0

    def type(self, depth=1):
        kind = self.random.choice(["Bool", "Letter", "List", "List"] + ["pair", "menu", "function", "maybe"] * depth)
        return (
            kind if kind in CONSTANTS else (kind, *[self.type(depth - 1) for _ in range(1 if kind == "maybe" else 2)])
        )

    def under(self, types, type, scope, depth):
        names = [f"v{self.count + k}" for k in range(len(types))]
        self.count += len(types)
        scope.update(zip(names, types))
        body = self.term(type, scope, depth)
        for name in names:
            scope.pop(name, None)
        return *names, body

    def either(self, scope, *makers):
        scopes = [dict(scope) for _ in makers]
        made = [make(inner) for make, inner in zip(makers, scopes)]
        for name in [name for name in scope if not all(name in inner for inner in scopes)]:
            del scope[name]
        return made

    def take(self, name, scope):
        if scope[name] not in ("Bool", "Letter"):
            del scope[name]
        return name

    def term(self, type, scope, depth):
        fitting = [name for name in scope if scope[name] == type]
        if fitting and self.random.random() < (0.4 if depth > 0 else 0.9):
            return self.take(self.random.choice(fitting), scope)
        if depth <= 0:
            return self.introduce(type, scope, 0)

        def same(inner):
            return self.term(type, inner, depth - 1)

        match self.random.choice(["let", "let", "use", "use", "use", "amb", "factor", "introduce", "introduce"]):
            case "let":
                bound = self.type()
                value = self.term(bound, scope, depth - 1)
                return "(let {1} = {0} in {2})".format(value, *self.under([bound], type, scope, depth - 1))
            case "amb":
                return "(amb {} {})".format(*self.either(scope, same, self.random.choice([same, lambda _: "fail"])))
            case "factor":
                return f"(factor 7 in {same(scope)})"
            case "introduce":
                return self.introduce(type, scope, depth)
        if scope:
            name = self.random.choice(list(scope))
            return self.eliminate(scope[name], self.take(name, scope), type, scope, depth - 1)
        bound = self.type()
        return self.eliminate(bound, self.term(bound, scope, depth - 1), type, scope, depth - 1)

    def introduce(self, type, scope, depth):
        def part(wanted, inner=scope):
            return self.term(wanted, inner, depth - 1)

        match type:
            case str() if depth <= 0:
                return self.random.choice(CONSTANTS[type])
            case "Bool":
                compared = self.random.choice(["List", "Letter", ("maybe", "List"), ("pair", "List", "Bool")])
                return f"({part(compared)} == {part(compared)})"
            case "Letter":
                return f"(last {part('Letter')} {part('List')})"
            case "List":
                head, *types = self.random.choice([("Cons", "Letter", "List"), ("turn", "List"), ("onto Nil", "List")])
                return f"({head} {' '.join(map(part, types))})"
            case "pair", left, right:
                return f"({part(left)}, {part(right)})"
            case "menu", left, right:
                return "<{}, {}>".format(*self.either(scope, lambda s: part(left, s), lambda s: part(right, s)))
            case "function", argument, result:
                return "(\\{}. {})".format(*self.under([argument], result, scope, depth - 1))
            case "maybe", inner:
                return f"(amb Nothing (Just {part(inner)}))"

    def eliminate(self, of, value, type, scope, depth):
        def branches(*types):
            first, second = self.either(
                scope, lambda s: self.term(type, s, depth), lambda s: self.under(types, type, s, depth)
            )
            return value, self.random.choice([first, first, "fail"]), *second

        match of:
            case "Bool":
                return "(if {0} then {2} else {1})".format(*branches())
            case "Letter":
                return "(case {} of A -> {} | B -> {})".format(*branches())
            case "List":
                return "(case {} of Nil -> {} | Cons {} {} -> {})".format(*branches("Letter", "List"))
            case "maybe", inner:
                return "(case {} of Nothing -> {} | Just {} -> {})".format(*branches(inner))
            case "pair", left, right:
                return "(let ({1}, {2}) = {0} in {3})".format(value, *self.under([left, right], type, scope, depth))
            case "menu", _, right:
                return "(let <_, {1}> = {0} in {2})".format(value, *self.under([right], type, scope, depth))
            case "function", argument, result:
                applied = f"{self.random.choice(['', 'apply '])}{value} {self.term(argument, scope, depth)}"
                return "(let {1} = {0} in {2})".format(applied, *self.under([result], type, scope, depth))
