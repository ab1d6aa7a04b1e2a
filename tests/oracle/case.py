"""A program with everything that is needed to run it, and the file that keeps one."""

import ast
import re
from dataclasses import dataclass, field, replace

from oracle.interpreter import Interpreter, elements
from oracle.universe import show_value
from perplc import syntax


@dataclass(frozen=True)
class Case:
    """`names` has each open type's values. `tables` maps a parameter to `{(argument, ..., result): weight}`.

    A table with a `Fin` axis has all its entries, in order. Each of `calls` maps the inputs to values, and the tables
    that come with each call to tables. Only the `short` first calls are within the interpreter's reach.
    `stresses` are cases with the same source and harder data, on which only the executors are compared.
    """

    source: str
    names: dict = field(default_factory=dict)
    tables: dict = field(default_factory=dict)
    calls: tuple = ({},)
    short: int = 1
    features: frozenset = frozenset()
    stresses: tuple = ()

    def text(self):
        data = {"names": self.names, "tables": self.tables, "calls": self.calls, "short": self.short}
        return "".join(f"-- {key}: {value!r}\n" for key, value in data.items()) + self.source

    @classmethod
    def read(cls, text):
        headers = re.findall(r"^-- (names|tables|calls|short): (.*)$", text, re.MULTILINE)
        return cls(re.sub(r"(?m)^--.*\n", "", text), **{key: ast.literal_eval(value) for key, value in headers})

    def closed(self, call):
        """The same program for one call, with every extern written out in its source."""

        tables = Interpreter(syntax.parse(self.source), call, self.tables).tables

        def define(found):
            name, type = found[1], re.sub(r"Fin \([^()]*\)", "Int", found[2])
            if name not in tables:
                lines = [f"define {name} : {type} = {show_value(call[name])};"]
                if f"at {name} " in self.source:
                    branches = [f"{k} -> {show_value(each)} | " for k, each in enumerate(elements(call[name]))]
                    lines.append(f"define at_{name} (i : Int) = case i of {''.join(branches)}_ -> fail;")
                return "\n".join(lines)
            arguments = [f"a{k}" for k in range(type.count("->"))]
            rows = []
            for (*given, result), weight in (each for each in tables[name].items() if each[1]):
                tests = "".join(f"observe {a} == {show_value(value)} in " for a, value in zip(arguments, given))
                rows.append(f"({tests}factor {weight!r} in {show_value(result)})")
            return f"define {' '.join([name, *arguments])} : {type} = amb {' '.join(rows)};"

        source = re.sub(r"extern data (\w+);", lambda m: f"data {m[1]} = {' | '.join(self.names[m[1]])};", self.source)
        source = re.sub(r"\bat (w\d+)", r"at_\1", re.sub(r"extern (\w+) : ([^;]*);", define, source))
        source = re.sub(r"\blen (w\d+)", lambda found: show_value(len(elements(call[found[1]]))), source)
        return Case(source, features=self.features)

    def only(self, index):
        return replace(self, calls=(self.calls[index],), short=int(index < self.short))
