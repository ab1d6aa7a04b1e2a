import copy
import dataclasses
import pickle

import pytest

from perplc_ir import nodes


@nodes.dataclass(frozen=True, slots=True, order=True)
class Point:
    x: int
    y: int = 2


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


def test_nodes_sort_and_pickle():
    assert sorted([Point(2), Point(1, 3), Point(1)]) == [Point(1, 2), Point(1, 3), Point(2, 2)]
    assert pickle.loads(pickle.dumps(Point(1))) == Point(1)
