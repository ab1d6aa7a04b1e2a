"""A random program while it is being written: its declarations, its externs and their data."""

import itertools
import math
import re

from oracle import universe
from oracle.case import Case
from oracle.interpreter import elements
from oracle.universe import INT, OPEN, all_values, random_value, show_type

SHORT_SIZES = ((0, 1), (1, 2), (2, 3), (3, 4))
LONG_SIZES = (5, 9)
STRESS_SIZES = ((0, 2), (3, 6), (7, 18), (30, 70))
MOST_ENTRIES = 5000
OPEN_SIZES = (1, 2, 2, 2, 2, 3)
WIDE_SIZES = (4, 5, 7, 8, 9, 15, 16, 17, 33)
"""Around the widths of vectors and tiles."""


class Draft:
    """A `wide` program has open types too large for the interpreter, so only the executors are compared on it.

    Only a program with `ints` has Ints, and tables that come with each call.
    """

    def __init__(self, random, wide=False, ints=False):
        self.random, self.wide, self.ints = random, wide, ints
        self.per_row, self.sizes = set(), set()
        self.lines, self.features = [], set()
        self.inputs, self.signatures, self.parameters, self.tables = {}, {}, {}, {}
        self.names = {name: [f"{name[0]}{k}" for k in range(self._open_size(name))] for (name,) in OPEN}
        self._numbers = itertools.count()

    def _open_size(self, name):
        return self.random.choice(WIDE_SIZES if self.wide and name == "State" else OPEN_SIZES)

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, options):
        return self.random.choice(list(options))

    def weighted(self, options):
        """One of `(weight, option)` pairs. A weight may be 0 or False."""
        return self.pick([option for weight, option in options for _ in range(weight)])

    def fresh(self, stem):
        return f"{stem}{next(self._numbers)}"

    def uses(self, feature, text):
        self.features.add(feature)
        return text

    def define(self, name, parameters, body):
        self.lines.append(f"define {' '.join([name, *parameters])} = {body};")

    def amb(self, alternatives):
        """Weights mostly sum to less than 1, so that most loops converge."""
        if len(alternatives) == 1 and self.chance(0.5):
            return alternatives[0]
        scale = len(alternatives) * 10
        weights = [
            self.pick((f"{k}/{scale}", f"{k / scale:.3f}")) for k in (self.random.randint(2, 9) for _ in alternatives)
        ]
        if self.chance(0.04):
            weights[-1] = self.uses("weights 0, 2 and inf", self.pick(("0", "1", "2", "Infinity")))
        return f"(amb {' '.join(f'(factor {weight} in {each})' for weight, each in zip(weights, alternatives))})"

    def input(self, type):
        alike = [name for name, other in self.inputs.items() if other == type]
        if alike and (self.chance(0.35) or len(self.inputs) > 1):
            return self.uses("input mentioned twice", self.pick(alike))
        self.inputs[name := self.fresh("w")] = type
        self.lines.append(f"extern {name} : {show_type(type)};")
        self.features |= {f"input of {type[0] or 'tuple'}", "several inputs" if len(self.inputs) > 1 else "input"}
        return name

    def size(self):
        """The text of an Int that is given with each call, and is not negative."""
        lists = [name for name, type in self.inputs.items() if _is_flat_list(type)]
        if lists and self.chance(0.5):
            return self.uses("len", f"len {self.pick(lists)}")
        self.sizes.add(name := self.input(INT))
        return name

    def fin(self, size=None):
        size = size or (self.size() if self.chance(0.6) else str(self.pick((1, 2, 3))))
        return self.uses("Fin", ("Fin", size, self.pick((0, 0, 1, 1, 2))))

    def parameter(self, *types):
        """A table from all the types but the last to the last."""
        if types not in self.signatures or self.chance(0.2):
            self.signatures[types] = name = self.fresh("p")
            self.lines.append(f"extern {name} : {' -> '.join(map(show_type, types))};")
            self.parameters[name] = types
            if self.ints and self.chance(0.6 if _is_indexed(types) else 0.15):
                self.per_row.add(self.uses("table with each call", name))
            elif not _is_indexed(types):
                self.tables[name] = self._table(types, self.names, (0.05, 0.3, 1, 1) if self.wide else (0.6, 0.8, 1))
        return self.uses("parameter", self.signatures[types])

    def _indexed_table(self, types, names, calls, densities=(0.7, 1, 1)):
        """A table that is long enough for these calls, and sometimes longer."""
        fins = [type for type in types if type[0] == "Fin"]
        names = names | {fin: max(1, *(_extent(fin, call) for call in calls)) + self.chance(0.3) for fin in fins}
        entries = itertools.product(*(all_values(type, names) for type in types)) if fins else ()
        return dict.fromkeys(entries, 0.0) | self._table(types, names, densities)

    def _bound_tables(self, names, calls):
        indexed = {
            name: types for name, types in self.parameters.items() if _is_indexed(types) and name not in self.per_row
        }
        return {name: self._indexed_table(types, names, calls) for name, types in indexed.items()}

    def _table(self, types, names, densities):
        *arguments, results = [all_values(type, names) for type in types]
        density = self.pick(densities)
        return {
            (*given, result): round(self.random.randint(2, 19) / 20 / max(1, len(results) * density), 6)
            for given in itertools.product(*arguments)
            for result in results
            if self.chance(density)
        }

    def finish(self, main):
        text = "\n".join([*self.lines, main]) + "\n"
        declared = []
        for _ in range(2):
            words = set(re.findall(r"\w+", text + " ".join(declared)))
            wanted = [name for name, cases in universe.DATATYPES.items() if words & {name, *cases}]
            own = [name for name in wanted if name not in ("Bool", "Nat", "List")]
            declared = [universe.declaration(name) for name in own]
        words = set(re.findall(r"\w+", text + " ".join(declared)))
        names = {name: values for name, values in self.names.items() if name in words}
        declared += [self.uses("open type", f"extern data {name};") for name in names]
        sizes = (*SHORT_SIZES, LONG_SIZES) if self.inputs else ((0, 0),) * (1 + bool(self.per_row))
        calls = tuple(self._call(self.names, *bounds) for bounds in sizes)
        short = 0 if self.wide and "State" in names else min(len(calls), len(SHORT_SIZES))
        tables = self.tables | self._bound_tables(self.names, calls)
        return Case("\n".join([*declared, text]), names, tables, calls, short, frozenset(self.features))

    def stress(self, case):
        """The same program with longer inputs, wider open types, and weights of very different sizes."""
        for size in (self.pick(WIDE_SIZES), 4, 2, 1):
            names = self.names | {"State": [f"S{k}" for k in range(size)]}
            counts = [
                math.prod(18 if type[0] == "Fin" else len(all_values(type, names)) for type in types)
                for types in self.parameters.values()
            ]
            if sum(counts) <= MOST_ENTRIES:
                break
        powers = self.pick(((0,), (0, -3), (-40,), (0, 0, -30, -150, -290), (0, 0, 0, -200, 200)))

        def scaled(table):
            return {entry: weight * 10.0 ** self.pick(powers) for entry, weight in table.items()}

        tables = {name: scaled(self._table(self.parameters[name], names, (0.1, 0.5, 1, 1))) for name in self.tables}
        calls = tuple(self._call(names, *bounds) for bounds in STRESS_SIZES[: -1 if "Fin" in self.features else None])
        tables |= {name: scaled(table) for name, table in self._bound_tables(names, calls).items()}
        calls = tuple(call | {name: scaled(call[name]) for name in sorted(self.per_row)} for call in calls)
        return Case(case.source, {name: names[name] for name in case.names}, tables, calls, 0)

    def _call(self, names, least, most):
        """Inputs of one type are often the same, since many programs give 0 otherwise."""
        call = {}
        for name, type in self.inputs.items():
            alike = [call[other] for other in call if self.inputs[other] == type]
            if name in self.sizes:
                call[name] = self.random.randint(least, most)
                continue
            fresh = random_value(self.random, type, names, self.random.randint(least, most))
            call[name] = alike[0] if alike and self.chance(0.3) else fresh
        return call | {name: self._indexed_table(self.parameters[name], names, [call]) for name in sorted(self.per_row)}


def _is_indexed(types):
    return any(type[0] == "Fin" for type in types)


def _is_flat_list(type):
    return type[0] == "List" and universe.is_copyable(type[1])


def _extent(fin, call):
    _, size, offset = fin
    if size.startswith("len "):
        return offset + len(elements(call[size.removeprefix("len ")]))
    return offset + (call[size] if size in call else int(size))
