from __future__ import annotations

import copy
import dataclasses
import inspect
import pickle
import typing

import pytest

from perplc_ir import nodes


@nodes.dataclass(frozen=True, slots=True, order=True)
class Point:
    x: int
    y: int = 2


class Pair(nodes.NamedTuple):
    left: int
    right: str = "r"


@pytest.mark.parametrize("decorate", [dataclasses.dataclass, nodes.dataclass])
@pytest.mark.parametrize("slots", [False, True])
def test_the_quick_decorator_behaves_as_the_standard_one(decorate, slots):
    @decorate(frozen=True, slots=slots)
    class Frozen:
        x: int
        y: tuple = dataclasses.field(default_factory=tuple)
        note: str = dataclasses.field(default="", compare=False, repr=False)

    @decorate(slots=slots)
    class Changing:
        items: list = dataclasses.field(default_factory=list)
        later: int = dataclasses.field(init=False, default=7)

    @decorate(frozen=True, eq=False)
    class Unique:
        pass

    assert Frozen(1) == Frozen(y=(), x=1, note="other") != Frozen(2) != (2, ())
    assert hash(Frozen(1)) == hash((1, ()))
    assert repr(dataclasses.replace(Frozen(1), y=(3,))).endswith("Frozen(x=1, y=(3,))")
    assert copy.copy(Frozen(1)) == Frozen(1)
    assert Frozen.__match_args__ == ("x", "y", "note")
    assert Changing() == Changing([]) and Changing().items is not Changing().items and Changing().later == 7
    assert len({Unique(), Unique()}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        Frozen(1).x = 2
    with pytest.raises(TypeError, match="unhashable"):
        hash(Changing())


@pytest.mark.parametrize("base", [typing.NamedTuple, nodes.NamedTuple])
def test_the_quick_named_tuple_behaves_as_the_standard_one(base):
    class Row(base):
        """A row."""

        index: int
        name: str = "n"

        def twice(self):
            return 2 * self.index

    class Other(base):
        x: int
        y: int

    class Derived(Row):
        pass

    assert Derived(1).twice() == 2 and type(Derived(1)._replace(index=2)) is Derived
    assert Row(1) == Row(name="n", index=1) == Row._make([1, "n"]) == (1, "n") and Other(y=2, x=1) == (1, 2)
    assert (repr(Row(1)._replace(name="m")), Row(1)._asdict()) == ("Row(index=1, name='m')", {"index": 1, "name": "n"})
    assert Row._fields == Row.__match_args__ == tuple(inspect.signature(Row).parameters) == ("index", "name")
    assert (Row.__bases__, Row.__doc__, Row._field_defaults) == ((tuple,), "A row.", {"name": "n"})
    assert typing.get_type_hints(Row) == {"index": int, "name": str}
    assert copy.deepcopy(Row(3)).index == 3 and not hasattr(Row(1), "__dict__")
    for wrong in (Row, lambda: Row(1, 2, 3), lambda: Row(1, x=2), lambda: Row._make([1]), lambda: Row(1)._replace(x=2)):
        with pytest.raises((TypeError, ValueError)):
            wrong()
    with pytest.raises(AttributeError):
        Row(1).name = "m"
    with pytest.raises(TypeError, match="default"):

        class Wrong(base):
            x: int = 1
            y: int


def test_nodes_sort_and_pickle():
    assert sorted([Point(2), Point(1, 3), Point(1)]) == [Point(1, 2), Point(1, 3), Point(2, 2)]
    assert pickle.loads(pickle.dumps(Point(1))) == Point(1)
    assert repr(pickle.loads(pickle.dumps(Pair(1)))) == "Pair(left=1, right='r')"
