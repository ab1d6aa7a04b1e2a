"""The domain of each type of a μ-free program, and the interface of its FGG."""

from __future__ import annotations

from dataclasses import replace

from perplc.lower.user_types import structural_domain
from perplc_ir import core
from perplc_ir.core import Program, Type
from perplc_ir.core_walk import type_parts
from perplc_ir.domains import Constructor, Data, Domain
from perplc_ir.interface import Interface


class FiniteTypes:
    """A datatype that lowering has left alone is the user's own, whatever its tags. Any other gets a new name."""

    def __init__(self, program: Program) -> None:
        assert program.interface is not None
        self.program, self.user = program, program.interface
        self.table = dict(self.user.datatypes)
        self.known: dict[Type, Domain] = {}

    def domain(self, type: Type) -> Domain:
        found = self.known.get(type)
        if found is None:
            assert not isinstance(type, core.Recursive)
            found = self.data(type.name) if isinstance(type, Data) else structural_domain(type, self.domain, self.table)
            self.known[type] = found
        return found

    def data(self, instance: str) -> Data:
        datatype = self.program.datatypes[instance]
        cases = tuple(Constructor(name, tuple(map(self.domain, fields))) for name, fields in datatype.constructors)
        name = datatype.untagged
        while self.table.setdefault(name, cases) != cases:
            name = instance if name == datatype.untagged != instance else f"{name}'"
        return Data(name)

    def listed(self) -> dict[str, core.Folded]:
        """The folded datatypes that must be unfolded to list the result."""
        folded = self.program.folded
        inside, seen = [self.program.main.type], {self.program.main.type}
        for type in inside:
            parts = type_parts(type, self.program.datatypes)
            if isinstance(type, Data) and type.name in folded:
                parts = [Data(folded[type.name].unfolded)]
            inside += [part for part in dict.fromkeys(parts) if part not in seen]
            seen.update(parts)
        return {name: each for name, each in folded.items() if Data(name) in seen}

    def interface(self) -> Interface:
        result = self.domain(self.program.main.type)
        unfolded = {self.data(name).name: self.data(each.unfolded) for name, each in self.listed().items()}
        return replace(self.user, datatypes=self.table, result=result, unfolded=unfolded)
