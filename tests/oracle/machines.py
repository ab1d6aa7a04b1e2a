"""Random programs that recurse over their inputs, as parsers and automata do.

A *source* is a term of recursive type: an input, a generator, a grammar, or a transducer applied to another source. A
*question* consumes sources and has a finite type. Each machine is a group of one or two globals that take a state, and
its rules are random, so empty rules, unit rules, cycles and dead ends all occur.
"""

from oracle.terms import Terms
from oracle.universe import (
    BOOL,
    INT,
    MOVE,
    NAT,
    ONE,
    OPEN,
    RECURSIVE,
    STATE,
    THREE,
    TWO,
    UNIT,
    WORD,
    applied,
    constructors,
    is_copyable,
)


class Machines:
    def __init__(self, draft):
        self.draft, self.terms = draft, Terms(draft, externs=True)
        self.chance, self.pick, self.uses, self.weighted = draft.chance, draft.pick, draft.uses, draft.weighted
        self.state = STATE if draft.wide else self.weighted([(2, UNIT), (2, BOOL), (1, THREE), (4, STATE)])
        self.letter = self.weighted([(3, TWO), (2, ONE), (5, WORD), (1, self.state), (1, ("Opt", ONE))])
        if draft.ints:
            self.state, self.letter = self.pick([(INT, self.letter)] * 3 + [(INT, INT), (self.state, INT)])
        self.type = self.data_type()

    def data_type(self):
        name = self.weighted([(14, "List"), (3, "Nat"), (3, "Tree"), (1, "Bush"), (2, "Path")])
        return NAT if name == "Nat" else (name, self.letter)

    def other_type(self):
        return self.type if self.chance(0.75) else self.data_type()

    def finite(self, type, scope):
        """A short term of finite type."""
        scope = [local for local in scope if is_copyable(local[1])]
        fitting = [name for name, other in scope if other == type]
        if type == UNIT:
            return "()"
        if fitting and self.chance(0.45):
            return self.pick(fitting)
        if type == INT and self.chance(0.7):
            return self.terms.bounded(self.terms.affine(scope)) if fitting else self.terms.introduce(INT, scope, 0)
        if type in OPEN or self.chance(0.4):
            return self.terms.lookup(type, scope)
        made = [self.terms.introduce(type, scope, 0) for _ in range(self.pick((1, 1, 2)))]
        return made[0] if len(made) == 1 else self.draft.amb(made)

    def group(self, stem, parameters, body):
        """Define a machine. `body(call, scope)` is a global's, where `call(scope, argument...)` calls any of them."""
        names = [self.draft.fresh(stem) for _ in range(self.pick((1, 1, 1, 2)))]

        def call(scope, *arguments):
            return applied(self.pick(names), [self.finite(self.state, scope), *arguments])

        for name in names:
            self.draft.define(name, ["s", *parameters], body(call, [("s", self.state)]))
        return lambda *arguments: call([], *arguments)

    def rules(self, scope, first, other, counts=(1, 2, 2, 3)):
        """A choice among a rule that ends the recursion and some others, perhaps by a table of structured moves."""
        if self.state == STATE and self.chance(0.15) and not self.draft.wide:
            move = self.uses("structured parameter", f"({self.draft.parameter(STATE, MOVE)} s)")
            return self.terms.case(move, MOVE, list(scope), lambda inner, new: (other if new else first)(inner))
        return self.draft.amb([first(scope), *(other(scope) for _ in range(self.pick(counts)))])

    def node(self, type, scope, child, leaf=False):
        """A constructor, with `child()` for each recursive field."""
        cases = {name: fields for name, fields in constructors(type).items() if (type not in fields) == leaf}
        name = self.pick(cases)
        return applied(name, [child() if field == type else self.finite(field, scope) for field in cases[name]])

    def leaf(self, type, scope):
        return self.node(type, scope, None, leaf=True)

    def around(self, type, scope, inner):
        """A constructor with `inner` as one of its recursive fields, and leaves as the others."""
        cases = {name: fields for name, fields in constructors(type).items() if type in fields}
        name = self.pick(cases)
        hole = self.pick(k for k, field in enumerate(cases[name]) if field == type)
        fill = [self.leaf(type, scope) if field == type else self.finite(field, scope) for field in cases[name]]
        return applied(name, [inner if k == hole else text for k, text in enumerate(fill)])

    def source(self, type, depth):
        if depth <= 0:
            return self.draft.input(type)
        forms = [
            (3, lambda: self.draft.input(type)),
            (3, lambda: self.generator(type)),
            (5, lambda: self.grammar(type)),
            (1, lambda: self.difference_lists(type)),
            (5, lambda: self.transducer(type, depth)),
            (1, lambda: self.draft.amb([self.source(type, depth - 1), self.source(type, 0)])),
            (1, lambda: self.around(type, [], self.source(type, depth - 1))),
            (1 * (type[0] == "List"), lambda: f"(reverse {self.source(type, depth - 1)})"),
            (1 * (type[0] == "List"), lambda: f"(append {self.source(type, 0)} {self.source(type, depth - 1)})"),
            (2 * (type == NAT), lambda: f"({self.source(type, 0)} + {self.source(type, depth - 1)})"),
        ]
        return self.weighted(forms)()

    def generator(self, type):
        def rule(call, scope, depth):
            if depth == 0:
                return call(scope) if self.chance(0.85) else self.leaf(type, scope)
            return self.node(type, scope, lambda: rule(call, scope, depth - 1))

        def body(call, scope):
            depths = (0, 1, 1, 1, 1, 2)
            return self.rules(scope, lambda s: self.leaf(type, s), lambda s: rule(call, s, self.pick(depths)), (1, 2))

        return self.uses("generator", self.group("gen", [], body)())

    def sequence(self, type, call, scope, text, kinds):
        for kind in kinds:
            text = call(scope, text) if kind == "N" else self.around(type, scope, text)
        return text

    def right_side(self):
        kinds = self.pick(("", "t", "N", "NN", "NN", "NN", "Nt", "tN", "tNt", "NtN", "NNN", "tt", "tNtN"))
        return self.uses({"": "empty rule", "N": "unit rule"}.get(kinds, "grammar"), kinds)

    def grammar(self, type):
        def body(call, scope):
            def rule(kinds):
                return lambda scope: self.sequence(type, call, scope, "rest", kinds())

            return self.rules(scope, rule(lambda: "t"), rule(self.right_side))

        rest = self.leaf(type, []) if self.chance(0.85) else self.draft.input(type)
        return self.group("cfg", ["rest"], body)(rest)

    def difference_lists(self, type):
        def body(call, scope):
            def rule(scope, kinds):
                parts = [call(scope) if kind == "N" else f"(\\r. {self.around(type, scope, 'r')})" for kind in kinds]
                text = parts.pop() if parts else "id"
                for part in parts:
                    text = f"(compose {part} {text})"
                return text

            return self.rules(scope, lambda s: rule(s, "t"), lambda s: rule(s, self.right_side()))

        return self.uses("difference list", f"({self.group('diff', [], body)()} {self.leaf(type, [])})")

    def transducer(self, type, depth):
        read, accumulates = self.other_type(), self.chance(0.35)

        def output(call, scope, locals):
            children = [name for name, other in locals if other == read and self.chance(0.95)]
            self.draft.random.shuffle(children)
            if accumulates:
                text = "done"
                for child in [*children, None]:
                    text = self.around(type, scope, text) if self.chance(0.5) else text
                    text = call(scope, child, text) if child else text
                return text

            def child():
                return call(scope, children.pop()) if children else self.leaf(type, scope)

            text = child() if self.chance(0.3 if children else 0.8) else self.node(type, scope, child)
            return self.around(type, scope, text) if self.chance(0.15) else text

        def body(call, scope):
            def branch(scope, locals):
                return self.draft.amb([output(call, scope, locals) for _ in range(self.pick((1, 2)))])

            reads = self.terms.case("x", read, list(scope), branch)
            if self.chance(0.7):
                return reads
            idle = call(scope, "x", self.around(type, scope, "done")) if accumulates else call(scope, "x")
            return self.draft.amb([reads, idle if accumulates else self.around(type, scope, idle)])

        start = self.group("map", ["x", "done"][: 1 + accumulates], body)
        return self.uses("transducer", start(self.source(read, depth - 1), *[self.leaf(type, [])] * accumulates))

    def guarded(self, scope, locals, text):
        """`text`, after a look at what a pattern has just bound."""
        for name, type in locals:
            if is_copyable(type) and self.chance(0.7):
                others = [local for local in scope if local[0] != name]
                text = f"(if {name} == {self.finite(type, others)} then {text} else fail)"
        return text

    def recognizer(self):
        """Cursors into several values move at random, and a node's second child is a call of its own."""
        types = [self.other_type() for _ in range(self.pick((1, 1, 1, 2, 2, 3)))]
        result = self.pick((UNIT, UNIT, BOOL, self.state, self.letter))

        def act(call, scope, cursors, moved, depth):
            if depth == 0 or (moved and self.chance(0.5)):
                return after(call(scope, *cursors), scope)
            if self.chance(0.25):
                return self.draft.amb([act(call, scope, cursors, moved, depth - 1) for _ in range(2)])
            k = self.pick(range(len(cursors)))
            if self.chance(0.06):
                peek = self.draft.input(types[k]) if self.chance(0.6) else self.around(types[k], scope, cursors[k])
                again = call(scope, *cursors[:k], peek, *cursors[k + 1 :])
                return self.uses("restart or push back", f"(factor 0.2 in {again})")

            def branch(scope, locals):
                children = [name for name, type in locals if type == types[k]]
                if not children:
                    return self.guarded(scope, locals, end(scope, cursors, k))
                text = act(call, scope, [*cursors[:k], children.pop(), *cursors[k + 1 :]], True, depth - 1)
                for child in children:
                    fresh = [child if j == k else self.leaf(type, scope) for j, type in enumerate(types)]
                    both = f"(let r = {call(scope, *fresh)} in {after(text, [*scope, ('r', result)])})"
                    text = both if self.chance(0.8) else text
                return self.guarded(scope, locals, text)

            return self.terms.case(cursors[k], types[k], list(scope), branch)

        def after(text, scope):
            if result == UNIT or self.chance(0.6):
                return text
            return f"(let q = {text} in {self.finite(result, [*scope, ('q', result)])})"

        def end(scope, cursors, k):
            text = self.finite(result, scope)
            for j, cursor in enumerate(cursors):
                if j != k and self.chance(0.5):
                    text = f"(if {cursor} == {self.leaf(types[j], scope)} then {text} else fail)"
            return text

        def body(call, scope):
            return self.draft.amb([act(call, scope, cursors, False, 2) for _ in range(self.pick((1, 2, 2)))])

        cursors = [f"c{k}" for k in range(len(types))]
        sources = [
            self.source(type, self.pick((0, 0, 0, 1)) if k else self.pick((0, 0, 1, 2))) for k, type in enumerate(types)
        ]
        if not self.draft.inputs:
            sources[-1] = self.draft.input(types[-1])
        return self.uses("recognizer", self.group("run", cursors, body)(*sources))

    def scan(self, scope, cursor, go_on):
        """Read one node, then `go_on(child)`."""

        def branch(scope, locals):
            children = [name for name, type in locals if type == self.type]
            return self.guarded(scope, locals, go_on(self.pick(children))) if children else "fail"

        return self.terms.case(cursor, self.type, list(scope), branch)

    def at_end(self, text):
        def branch(scope, locals):
            if any(type[0] in RECURSIVE for _, type in locals):
                return otherwise
            return "True"

        otherwise = self.pick(("fail", "fail", "False"))
        return self.terms.case(text, self.type, [], branch)

    def parser(self):
        """Recursive descent, which gives back what is left or hands it to a continuation."""
        continues = self.chance(0.35)

        def rule(call, scope, kinds, cursor):
            if not kinds:
                return f"(k {cursor})" if continues else cursor
            if kinds[0] == "t":
                return self.scan(scope, cursor, lambda child: rule(call, scope, kinds[1:], child))
            rest = rule(call, scope, kinds[1:], left := self.draft.fresh("left"))
            return (
                call(scope, cursor, f"(\\{left}. {rest})")
                if continues
                else f"(let {left} = {call(scope, cursor)} in {rest})"
            )

        def body(call, scope):
            return self.rules(scope, lambda s: rule(call, s, "t", "c"), lambda s: rule(call, s, self.right_side(), "c"))

        start, words = self.group("parse", ["c", "k"][: 1 + continues], body), self.draft.input(self.type)
        if continues:
            return self.uses("continuations", start(words, f"(\\c. {self.at_end('c')})"))
        return self.uses("recursive descent", self.at_end(start(words)))

    def pushdown(self):
        """The stack is a list of states, or a counter."""
        stack = NAT if self.chance(0.25) else ("List", self.state)

        def move(call, scope, below):
            for _ in range(pushes := self.pick((0, 0, 1, 1, 2, 2))):
                below = self.around(stack, scope, below)
            if self.chance(0.3 if pushes == 2 else 0.75):
                return self.scan(scope, "c", lambda child: call(scope, below, child))
            return call(scope, below, "c")

        def body(call, scope):
            def branch(scope, locals):
                below = [name for name, type in locals if type == stack]
                if not below:
                    return self.draft.amb(
                        [
                            self.at_end("c"),
                            *(move(call, scope, self.leaf(stack, scope)) for _ in range(self.chance(0.2))),
                        ]
                    )
                pop = self.scan(scope, "c", lambda child: call(scope, below[0], child))
                return self.draft.amb([pop, *(move(call, scope, below[0]) for _ in range(self.pick((1, 2))))])

            return self.terms.case("stack", stack, list(scope), branch)

        first = self.around(stack, [], self.leaf(stack, []))
        return self.uses(
            "stack", self.group("pda", ["stack", "c"], body)(first, self.source(self.type, self.chance(0.1)))
        )

    def synchronous(self):
        """A grammar that writes two values at once: side by side, or one after the other."""
        types = self.type, self.other_type()

        def rule(call, scope, kinds):
            lets, pair = "", ["l", "r"]
            for kind in kinds:
                if kind == "N":
                    names = [self.draft.fresh("y"), self.draft.fresh("y")]
                    lets, pair = f"{lets}let ({', '.join(names)}) = {call(scope, *pair)} in ", names
                else:
                    for side in self.pick(((0,), (1,), (0, 1))):
                        pair[side] = self.around(types[side], scope, pair[side])
            return f"({lets}({', '.join(pair)}))"

        def body(call, scope):
            return self.rules(scope, lambda s: rule(call, s, "t"), lambda s: rule(call, s, self.right_side()), (1, 2))

        pair = self.group("sync", ["l", "r"], body)(*(self.leaf(type, []) for type in types))
        return self.uses("synchronous grammar", self.holds(f"{pair} == ({', '.join(map(self.draft.input, types))})"))

    def comparison(self):
        sides = [self.source(self.type, self.pick((1, 1, 2))), self.source(self.type, self.chance(0.12))]
        sides += [self.draft.input(self.type)] if not self.draft.inputs else []
        self.draft.random.shuffle(sides)
        return self.uses("== on recursive data", self.holds(" == ".join(sides)))

    def holds(self, test):
        return f"(if {test} then () else fail)" if self.chance(0.75) else f"({test})"

    def question(self):
        forms = [
            (7, self.comparison),
            (6, self.recognizer),
            (3, self.parser),
            (3, self.pushdown),
            (1, self.synchronous),
        ]
        return self.weighted(forms)()

    def main(self):
        if self.chance(0.03):
            return self.uses("recursive result", self.transducer(self.type, 1))
        return f"({self.question()}, {self.question()})" if self.chance(0.06) else self.question()
