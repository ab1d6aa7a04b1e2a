"""Take a term apart: which variables each of its pieces needs, and the smaller terms that some of the pieces make.

A symbol that is read from an input is no variable of its own: it stands for the position at which it is read.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from perplc_ir.affine import Affine, Compute, Read, Test
from perplc_ir.plan import Access, Tensor, Term

Guard = Test | Read | Compute
"""A condition that links variables: a test, an operation on Ints, or the read of a position or an Int."""

Variables = frozenset[str]


class Scope:
    def __init__(self, term: Term) -> None:
        self.term = term
        self.inputs = dict(term.positions)
        self.sizes = dict(term.symbols)
        self.lookups = {read.name: read for read in term.reads if read.name not in self.inputs}
        self.guards: list[Guard] = [*term.tests, *(read for read in term.reads if read.name in self.inputs)]
        self.guards += term.computes
        self.is_traced = any(operand.path is not None for operand in term.operands)
        self._order = {name: rank for rank, name in enumerate([*self.inputs, *self.sizes])}

    @staticmethod
    def names(piece: Access | Guard | Affine) -> list[str]:
        if isinstance(piece, Access):
            symbols = [index for index in piece.symbols if isinstance(index, str)]
            return [name for position in piece.positions for name in position.names] + symbols
        if isinstance(piece, Read):
            return [piece.name, *piece.at.names]
        if isinstance(piece, Compute):
            return [piece.name, *piece.left.names, *piece.right.names]
        return list(piece.names if isinstance(piece, Affine) else piece.value.names)

    def variables(self, piece: Access | Guard | Affine) -> Variables:
        found: set[str] = set()
        for name in self.names(piece):
            found.update(self.lookups[name].at.names if name in self.lookups else (name,))
        return frozenset(name for name in found if name in self._order)

    def in_order(self, variables: Iterable[str]) -> list[str]:
        return sorted(variables, key=self._order.__getitem__)

    def temporary(self, like: Tensor, number: int, variables: Sequence[str]) -> tuple[Tensor, Access]:
        """A new tensor over some variables, and its use in this term."""
        positions = [name for name in variables if name in self.inputs]
        symbols = tuple(name for name in variables if name in self.sizes)
        tensor = Tensor(
            like.name,
            tuple(self.inputs[name] for name in positions),
            tuple(self.sizes[name] for name in symbols),
            definition=like.definition,
            span=self.term.span,
        )
        return tensor, Access(number, tuple(map(Affine.of, positions)), symbols, () if self.is_traced else None)

    def part(self, head: Access, operands: Sequence[Access], guards: Sequence[Guard]) -> Term:
        """The term with just these pieces, and weight 1."""
        pieces: list[Access | Guard] = [head, *operands, *guards]
        variables = self.in_order(frozenset().union(*map(self.variables, pieces)))
        looked_up = dict.fromkeys(name for piece in pieces for name in self.names(piece) if name in self.lookups)
        return Term(
            head._replace(path=None),
            tuple(operands),
            symbols=tuple((name, self.sizes[name]) for name in variables if name in self.sizes),
            positions=tuple((name, self.inputs[name]) for name in variables if name in self.inputs),
            reads=(*(guard for guard in guards if isinstance(guard, Read)), *map(self.lookups.__getitem__, looked_up)),
            tests=tuple(guard for guard in guards if isinstance(guard, Test)),
            span=self.term.span,
            computes=tuple(guard for guard in guards if isinstance(guard, Compute)),
        )

    def rest(self, operands: Sequence[Access], guards: Sequence[Guard]) -> Term:
        """The term itself, once parts have replaced some of its pieces. It keeps the variables that no piece had."""
        pieces: list[Access | Guard] = [self.term.head, *self.term.operands, *self.guards]
        used = frozenset().union(*map(self.variables, pieces))
        part = self.part(self.term.head, operands, guards)
        return replace(
            part,
            weight=self.term.weight,
            symbols=part.symbols + tuple(symbol for symbol in self.term.symbols if symbol[0] not in used),
            positions=part.positions + tuple(position for position in self.term.positions if position[0] not in used),
            uses=self.term.uses,
        )
