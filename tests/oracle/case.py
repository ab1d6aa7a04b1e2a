"""A program with everything that is needed to run it, and the file that keeps one."""

import ast
import re
from dataclasses import dataclass, field, replace

from oracle.universe import show_value


@dataclass(frozen=True)
class Case:
    """`names` has each open type's values. `tables` maps a parameter to `{(argument, ..., result): weight}`.

    Each of `calls` maps the inputs to values. Only the `short` first ones are within the interpreter's reach.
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

        def define(found):
            name, type = found[1], found[2]
            if name in call:
                return f"define {name} : {type} = {show_value(call[name])};"
            arguments = [f"a{k}" for k in range(type.count("->"))]
            rows = []
            for (*given, result), weight in self.tables[name].items():
                tests = "".join(f"observe {a} == {show_value(value)} in " for a, value in zip(arguments, given))
                rows.append(f"({tests}factor {weight!r} in {show_value(result)})")
            return f"define {' '.join([name, *arguments])} : {type} = amb {' '.join(rows)};"

        source = re.sub(r"extern data (\w+);", lambda m: f"data {m[1]} = {' | '.join(self.names[m[1]])};", self.source)
        return Case(re.sub(r"extern (\w+) : ([^;]*);", define, source), features=self.features)

    def only(self, index):
        return replace(self, calls=(self.calls[index],), short=int(index < self.short))
