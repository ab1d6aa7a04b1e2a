"""The two global namespaces: types, and values.

A name is the program's own if it declares it, and otherwise the prelude's, which is loaded on first use. The prelude's
functions see only the prelude, with one exception: a datatype of the program that has the same constructors as one of
the prelude's stands in for it, so that `length` works on the program's own lists.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

from perplc.support.diagnostics import Label, error
from perplc.syntax import prelude
from perplc.types import datatypes
from perplc.types.annotations import Alias, Reader
from perplc.types.externs import Extents
from perplc.types.model import BOOL, INT, NAT, Constructor, Datatype
from perplc.types.report import Report
from perplc.types.tree import Definition, Extern
from perplc.types.weights import Arithmetic
from perplc_ir import ast
from perplc_ir.fgg import Weight
from perplc_ir.source import Span

Value = Definition | Extern | Constructor
Entry = TypeVar("Entry", Value, Datatype | Alias)


class Scope:
    def __init__(self, declarations: Sequence[ast.Declaration], report: Report) -> None:
        self.report = report
        self.types: dict[str, Datatype | Alias] = {"Bool": BOOL, "Nat": NAT}
        self.values: dict[str, Value] = {each.name: each for each in BOOL.constructors + NAT.constructors}
        self.from_prelude: dict[str, Definition] = {}
        self.prelude_types: dict[str, Datatype | Alias] = {}
        self.extents = Extents(self.values)
        self.reader = Reader(self.find_type, lambda: [*self.types, *prelude.TYPES, "Int", "Fin"], self.extents.finite)

        self.definitions: list[Definition] = []
        """Grows as the prelude's are found."""
        self.externs: list[Extern] = []
        self.open_types: list[str] = []
        self.data: dict[Datatype, ast.Data] = {}
        self.arithmetic: dict[Definition, Arithmetic] = {}
        self.weights: dict[Definition, Weight | None] = {}
        """The named weights that have been evaluated, and None for those being evaluated."""
        for declaration in declarations:
            self._declare(declaration)

    def _declare(self, declaration: ast.Declaration) -> None:
        name = declaration.name
        match declaration:
            case ast.Define():
                self.definitions.append(Definition(declaration))
                self._enter(self.values, name, self.definitions[-1])
            case ast.Extern():
                self.externs.append(Extern(declaration))
                self._enter(self.values, name, self.externs[-1])
            case ast.ExternData():
                self.open_types.append(name.text)
                self._enter(self.types, name, Datatype(name.text, 0, name.span, is_open=True))
            case ast.Alias():
                self._enter(self.types, name, Alias(declaration))
            case ast.Data():
                datatype = datatypes.outline(declaration)
                self.data[datatype] = declaration
                self._enter(self.types, name, datatype)
                for syntax, constructor in zip(declaration.constructors, datatype.constructors):
                    self._enter(self.values, syntax.name, constructor)

    def _enter(self, namespace: dict[str, Entry], name: ast.Name, entry: Entry) -> None:
        earlier = namespace.setdefault(name.text, entry)
        if earlier is entry or name.text == "_":
            return
        if not earlier.span.line:
            advice = "leave the declaration out, or choose another name"
            self.report.add(error(f"`{name.text}` is built in, so it cannot be declared again", name.span, help=advice))
            return
        notes = ["definitions, externs and the constructors of all datatypes share one namespace"]
        related = [Label(earlier.span, "first declared here")]
        is_value = isinstance(entry, Value)
        self.report.add(error(f"`{name.text}` is declared twice", name.span, "again here", related, notes * is_value))

    def find_type(self, name: str) -> Datatype | Alias | None:
        return self.types.get(name) or (INT if name == "Int" else self._prelude_type(name))

    def find_value(self, name: str, user: Definition, span: Span) -> Value | None:
        """What a name means at `span`, in the body of `user`."""
        own = self.values.get(name)
        if own and not (user.first_use and own.span.line):
            return own
        if name not in prelude.VALUES:
            return None
        declaration = prelude.declaration(prelude.VALUES[name])
        if isinstance(declaration, ast.Define):
            if name not in self.from_prelude:
                self.from_prelude[name] = Definition(declaration, user.first_use or span)
                self.definitions.append(self.from_prelude[name])
            return self.from_prelude[name]
        datatype = self._prelude_type(declaration.name.text)
        assert isinstance(datatype, Datatype)
        if isinstance(own, Constructor) and _arities(own.datatype) == _arities(datatype):
            return own
        return next(constructor for constructor in datatype.constructors if constructor.name == name)

    def find_constructor(self, name: str, user: Definition, span: Span) -> Constructor | None:
        if name not in self.values and not (name in prelude.VALUES and name[0].isupper()):
            return None
        found = self.find_value(name, user, span) if name[0].isupper() or not user.first_use else None
        return found if isinstance(found, Constructor) else None

    def value_names(self) -> Iterable[str]:
        return [*prelude.VALUES, *self.values]

    def constructor_names(self) -> Iterable[str]:
        own = [name for name, value in self.values.items() if isinstance(value, Constructor)]
        return [name for name in prelude.VALUES if name[0].isupper()] + own

    def _prelude_type(self, name: str) -> Datatype | Alias | None:
        if name in prelude.TYPES and name not in self.prelude_types:
            declaration = prelude.declaration(prelude.TYPES[name])
            if isinstance(declaration, ast.Alias):
                self.prelude_types[name] = Alias(declaration)
            else:
                assert isinstance(declaration, ast.Data)
                datatype = self.prelude_types[name] = datatypes.outline(declaration)
                datatype.name = f"Prelude.{name}" if name in self.types else name
                datatypes.complete({datatype: declaration}, Reader(self._prelude_type, list), self.report)
        return self.prelude_types.get(name)


def _arities(datatype: Datatype) -> dict[str, int]:
    return {constructor.name: len(constructor.fields) for constructor in datatype.constructors}
