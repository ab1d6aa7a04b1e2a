"""The types that random programs use, and their values. A type is `(name, argument, ...)`, like a value.

An Int's value is a Python integer. A table's signature may have `("Fin", of, offset)`, where `of` is source text.
"""

import itertools

UNIT, BOOL, NAT, VOID = ("",), ("Bool",), ("Nat",), ("Void",)
ONE, TWO, THREE, MOVE = ("One",), ("Two",), ("Three",), ("Move",)
STATE, WORD = ("State",), ("Word",)
OPEN = (STATE, WORD)
INT, INTS = ("Int",), (-1, 0, 1, 2, 3)
A, B = ("a",), ("b",)

DATATYPES = {
    "Bool": {"False": (), "True": ()},
    "Nat": {"Zero": (), "Succ": (NAT,)},
    "Void": {},
    "One": {"Only": ()},
    "Two": {"A": (), "B": ()},
    "Three": {"X": (), "Y": (), "Z": ()},
    "Move": {"Stay": (), "Say": (WORD,), "Go": (STATE,), "Split": (STATE, STATE)},
    "Opt": {"None": (), "Some": (A,)},
    "Sum": {"Inl": (A,), "Inr": (B,)},
    "Rec": {"Rec": (A, B)},
    "List": {"Nil": (), "Cons": (A, ("List", A))},
    "Tree": {"Leaf": (A,), "Fork": (("Tree", A), ("Tree", A))},
    "Bush": {"Tip": (), "Twig": (A, ("Bush", A)), "Node": (("Bush", A), A, ("Bush", A))},
    "Path": {"End": (BOOL,), "Step": (("Path", A), A), "Skip": (("Path", A),)},
    "Rose": {"Rose": (A, ("List", ("Rose", A)))},
    "Even": {"Done": (), "Tick": (A, ("Odd", A))},
    "Odd": {"Tock": (("Even", A),)},
}
PARAMETERS = {"Sum": (A, B), "Rec": (A, B)} | dict.fromkeys(
    ("Opt", "List", "Tree", "Bush", "Path", "Rose", "Even", "Odd"), (A,)
)
RECURSIVE = ("Nat", "List", "Tree", "Bush", "Path", "Rose", "Even", "Odd")


def constructors(type):
    """Each constructor's fields. A tuple has the one constructor ""."""
    if type[0] == "":
        return {"": type[1:]}
    meaning = dict(zip(PARAMETERS.get(type[0], ()), type[1:]))

    def fill(field):
        return meaning.get(field) or (field[0], *map(fill, field[1:]))

    return {name: tuple(map(fill, fields)) for name, fields in DATATYPES[type[0]].items()}


def is_data(type):
    return type[0] in DATATYPES


def mentions(type, names):
    return type[0] in names or (type[0] != "Fin" and any(mentions(part, names) for part in type[1:]))


def is_first_order(type):
    return not mentions(type, ("->", "&"))


def is_copyable(type):
    return not mentions(type, ("->", "&", *RECURSIVE))


def show_type(type):
    name, *parts = type
    if name == "Fin":
        return f"Fin ({parts[0]} + {parts[1]})"
    shown = [show_type(part) for part in parts]
    if name in ("", "&"):
        return ("<{}>" if name else "({})").format(", ".join(shown))
    return f"({' -> '.join(shown)})" if name == "->" else f"({' '.join([name, *shown])})" if parts else name


def declaration(name):
    cases = [" ".join([case, *map(show_type, fields)]) for case, fields in DATATYPES[name].items()]
    head = " ".join([name, *map(show_type, PARAMETERS.get(name, ()))])
    return f"data {head}{' = ' * bool(cases)}{' | '.join(cases)};"


def applied(name, fields):
    """The text of a constructor with these fields, as a term or as a pattern."""
    if name == "":
        return f"({', '.join(fields)})"
    return f"({' '.join([name, *fields])})" if fields else name


def show_value(value):
    if isinstance(value, int):
        return f"({value} : Int)"
    return applied(value[0], [show_value(field) for field in value[1:]])


def to_python(value):
    """A value as the public interface spells it."""
    match value:
        case int():
            return value
        case ("True" | "False" as name,):
            return name == "True"
        case ("Zero",):
            return 0
        case ("Succ", less):
            return 1 + to_python(less)
        case ("Nil",):
            return ()
        case ("Cons", first, rest):
            return (to_python(first), *to_python(rest))
        case ("", *fields):
            return tuple(map(to_python, fields))
        case (name,):
            return name
    return (value[0], *map(to_python, value[1:]))


def all_values(type, names):
    """The values of a finite type in canonical order. `names` has those of the open types, and each `Fin`'s size."""
    if type == INT:
        return list(INTS)
    if type[0] == "Fin":
        return list(range(names[type]))
    if type in OPEN:
        return [(name,) for name in names[type[0]]]
    return [
        (name, *parts)
        for name, fields in constructors(type).items()
        for parts in itertools.product(*(all_values(field, names) for field in fields))
    ]


def random_value(random, type, names, budget):
    """A value with about `budget` recursive fields. The type is first order and has no empty part."""
    if is_copyable(type):
        return random.choice(all_values(type, names))
    cases = {name: (fields, sum(not is_copyable(f) for f in fields)) for name, fields in constructors(type).items()}
    fewest = min(count for _, count in cases.values())
    fitting = [name for name, (_, count) in cases.items() if (count > 0 if budget > 0 else count == fewest)]
    name = random.choice(fitting or list(cases))
    fields, count = cases[name]
    budget -= type[0] in RECURSIVE
    cuts = [0, *sorted(random.randint(0, max(budget, 0)) for _ in range(count - 1)), max(budget, 0)]
    shares = (high - low for low, high in itertools.pairwise(cuts))
    return (name, *(random_value(random, f, names, 0 if is_copyable(f) else next(shares)) for f in fields))
