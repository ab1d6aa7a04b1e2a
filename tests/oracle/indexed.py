"""Random dynamic programs over Ints: chains, grids, bands and spans, with tables and inputs read by index.

A machine's globals take some indices and a state. Each index has a size that comes with the call. Some machines guard
every index, and the others leave its range to follow from extents, lengths and tests for equality.
"""

from oracle.terms import Terms
from oracle.universe import BOOL, INT, STATE, THREE, TWO, UNIT, WORD, applied, show_value


class Indexed:
    def __init__(self, draft):
        self.draft, self.terms = draft, Terms(draft, externs=True)
        self.chance, self.pick, self.uses, self.weighted = draft.chance, draft.pick, draft.uses, draft.weighted
        self.state = STATE if draft.wide else self.weighted([(3, UNIT), (2, BOOL), (1, THREE), (3, STATE)])
        self.letter = self.weighted([(3, TWO), (3, WORD), (1, INT)])
        self.result = self.weighted([(6, UNIT), (1, BOOL), (2, INT), (1, self.state)])
        self.names = [draft.fresh("step") for _ in range(self.pick((1, 1, 1, 2)))]
        self.is_guarded = self.chance(0.4)

    def new_size(self):
        if self.chance(0.5):
            return self.uses("len", f"len {self.draft.input(('List', self.letter))}")
        return self.draft.size() if self.chance(0.85) else str(self.pick((2, 3, 4)))

    def value(self, type, scope):
        fitting = [name for name, other in scope if other == type]
        if type == UNIT:
            return "()"
        if type == INT:
            return self.terms.affine(scope)
        if fitting and self.chance(0.4):
            return self.pick(fitting)
        return self.terms.lookup(type, [local for local in scope if local[1] != INT])

    def call(self, scope, *indices):
        return applied(self.pick(self.names), [*(f"({index})" for index in indices), self.value(self.state, scope)])

    def emit(self, scope, places, text):
        """`text`, after something that looks at these `(index, size)` pairs and fails outside them."""
        state = [] if self.state == UNIT or self.chance(0.3) else [("s", self.state)]
        reads = all(size.startswith("len") for _, size in places) and self.chance(0.7)
        if reads and self.letter == INT:
            index, size = places[0]
            test = f"at {size[4:]} ({index}) {self.pick(('!=', '<=', '>'))} {self.terms.affine(scope)}"
            return self.uses("at", f"(observe {test} in {text})")
        if reads:
            given = [(self.uses("at", f"(at {size[4:]} ({index}))"), self.letter) for index, size in places]
        else:
            given = [(f"({index})", self.draft.fin(size)) for index, size in places]
        given += state
        result = UNIT if self.chance(0.8) else self.pick((BOOL, self.state))
        table = self.draft.parameter(*(type for _, type in given), result)
        text = f"(let _ = {applied(table, [name for name, _ in given])} in {text})"
        return self.terms.weighted(scope, text) if self.chance(0.12) else text

    def test(self, scope, sizes):
        other = f"({self.pick(sizes)})" if self.chance(0.3) else self.terms.affine(scope)
        text = f"{self.terms.affine(scope)} {self.pick(('<', '<=', '>', '>=', '!=', '!='))} {other}"
        return f"({text}) {self.pick(('&&', '||'))} ({self.test(scope, sizes)})" if self.chance(0.2) else text

    def tested(self, scope, sizes, text):
        return f"(observe {self.test(scope, sizes)} in {text})" if self.chance(0.15) else text

    def after(self, scope, text):
        """Something that is worked out from a call's result on the way back."""
        if self.result != INT or self.chance(0.3):
            return text
        total = f"(r + {self.pick(('1', '1', 'range 0 2', self.terms.affine(scope)))} : Int)"
        return f"(let r = {text} in {self.terms.bounded(total) if self.chance(0.8) else 'r'})"

    def define(self, indices, sizes, body):
        scope = [*((index, INT) for index in indices), ("s", self.state)]
        guards = [f"observe 0 <= {index} && {index} <= {size} in " for index, size in zip(indices, sizes)]
        for name in self.names:
            self.draft.define(
                name, [*(f"({index} : Int)" for index in indices), "s"], "".join(guards * self.is_guarded) + body(scope)
            )

    def grid(self):
        """Each index goes up from 0 to its size, or down from its size to 0."""
        indices = ["i", "j", "k"][: self.weighted([(5, 1), (5, 2), (1, 3)])]
        sizes = [self.new_size() for _ in indices]
        rises = [self.chance(0.7) for _ in indices]
        band = self.pick(("1", "2", self.draft.size())) if len(indices) > 1 and self.chance(0.4) else None

        def move(scope):
            moved = self.draft.random.sample(range(len(indices)), self.pick((1, 1, len(indices))))
            stride = self.weighted([(10, "1"), (2, "2"), (3, "d"), (1, "0"), (1 * self.is_guarded, "(-1)")])
            following = [f"{i} {'+' if rises[k] else '-'} {stride}" if k in moved else i for k, i in enumerate(indices)]
            places = [(indices[k] if rises[k] else f"{indices[k]} - 1", sizes[k]) for k in moved[:2]]
            text = self.after(scope, self.call(scope, *following))
            if not self.is_guarded or self.chance(0.8):
                text = self.emit(scope, places, text)
                text = self.emit(scope, [(indices[moved[2]], sizes[moved[2]])], text) if moved[2:] else text
            if stride == "d":
                draw, longest = self.pick(("range", "uniform")), self.pick(("3", "4", self.pick(sizes)))
                text = f"(let d = {draw} 1 ({longest}) in {text})"
            return self.tested(scope, sizes, text)

        def body(scope):
            ends = [
                f"{i} {self.pick(('==', '==', '>='))} {size}" if up else f"{i} == 0"
                for i, size, up in zip(indices, sizes, rises)
            ]
            moves, last = (
                self.draft.amb([move(scope) for _ in range(self.pick((1, 2, 2, 3)))]),
                self.value(self.result, scope),
            )
            guard = self.uses("band", f"observe i - j <= {band} && j - i <= {band} in ") if band else ""
            if self.chance(0.7):
                return f"{guard}if {' && '.join(ends)} then {last} else {moves}"
            return f"{guard}amb (observe {' && '.join(ends)} in {last}) {moves}"

        self.define(indices, sizes, body)
        return self.uses(
            f"grid of {len(indices)}", self.call([], *("0" if up else size for size, up in zip(sizes, rises)))
        )

    def spans(self):
        """A span is its two ends, or its start and its width."""
        size, by_width = self.new_size(), self.chance(0.25)
        end = "(i + j)" if by_width else "j"

        def part(scope, start, stop):
            return self.call(scope, start, f"{stop} - ({start})" if by_width else stop)

        def rule(scope):
            match self.pick(("split", "split", "left", "right", "pair", "same")):
                case "split":
                    low, high, gap = self.pick([("i + 1", end, 0)] * 3 + [("i", end, 1), ("i", f"{end} + 1", 0)])
                    inner = [*scope, ("k", INT)]
                    both = f"(let _ = {part(inner, 'i', 'k')} in {self.after(inner, part(inner, f'k + {gap}', end))})"
                    text = self.emit(inner, [("k", size)], both) if self.chance(0.3) else both
                    return f"(let k = {self.pick(('range', 'range', 'uniform'))} ({low}) ({high}) in {text})"
                case "left":
                    text = self.emit(scope, [("i", size)], part(scope, "i + 1", end))
                case "right":
                    text = self.emit(scope, [(f"{end} - 1", size)], part(scope, "i", f"{end} - 1"))
                case "pair":
                    text = self.emit(scope, [("i", size), (f"{end} - 1", size)], part(scope, "i + 1", f"{end} - 1"))
                    text = f"(observe {end} - i <= 3 in {text})" if self.chance(0.3) else text
                case _:
                    text = self.emit(scope, [("i", size), (end, size)], part(scope, "i", end))
            return self.tested(scope, [size], text)

        def body(scope):
            rules = self.draft.amb([rule(scope) for _ in range(self.pick((1, 2, 3)))])
            last, width = self.value(self.result, scope), self.pick((0, 1))
            last = self.emit(scope, [("i", size)], last) if width else last
            if self.chance(0.6):
                return f"if {end} == i + {width} then {last} else {rules}"
            return f"amb (observe {end} - i == {width} in {last}) (observe i < {end} in {rules})"

        self.define(["i", "j"], [size, size], body)
        return self.uses("spans", self.call([], "0", size))

    def generator(self):
        """A list that is written by index, as by a profile HMM, and compared with an input."""
        size, self.result = self.draft.size(), ("List", self.letter)

        def rule(scope):
            stride = self.pick((0, 1, 1, 1, 2))
            text = self.call(scope, f"i + {stride}")
            if not stride or self.chance(0.7):
                letter = (
                    self.terms.affine(scope)
                    if self.letter == INT
                    else f"({self.draft.parameter(self.draft.fin(size), self.letter)} i)"
                )
                text = f"({letter} :: {text})"
            return f"(observe i < {size} in {text})" if stride or self.chance(0.5) else text

        def body(scope):
            return self.draft.amb([f"(observe i >= {size} in [])", *(rule(scope) for _ in range(self.pick((1, 2, 3))))])

        self.define(["i"], [size], body)
        test = f"{self.call([], show_value(0))} == {self.draft.input(self.result)}"
        return self.uses("indexed generator", f"observe {test} in ()")

    def main(self):
        return self.weighted([(5, self.grid), (3, self.spans), (1, self.generator)])()
