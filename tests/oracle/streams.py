"""Check a stream over each list input of a case, against the plain weight and by the chain rule."""

import itertools
import math
import re
from random import Random

import numpy as np

import perplc
from oracle.compare import BAD_WEIGHT, Fault, arguments, attempt

DEPTH, WIDEST = 3, 2
REFUSALS = "a stream needs a program that reads|a stream is a list|cannot have a stream|no finite range"


def streams(case, model, expected, backend):
    for name in re.findall(r"extern (\w+) : \(?List ", case.source):
        call = arguments(case.calls[:3][-1])
        others = {other: value for other, value in call.items() if other != name}
        with attempt(f"query stream on {backend}"):
            try:
                state = model.stream(name, **others, backend=backend)
            except perplc.PerplError as error:
                if not re.search(f"{REFUSALS}|{BAD_WEIGHT}", str(error)):
                    raise
                continue

            def weigh(words, name=name, others=others):
                return model(**others, **{name: words}).log_weight()

            _explore(state, [], weigh, Random(0), backend)
            given = list(call.get(name, []))[:6]
            pushed = [each.log_weight for each in itertools.accumulate(given, perplc.Stream.push, initial=state)]
            _require(backend, "prefixes", given, model.prefixes(name, **others, **{name: given}), pushed)
            _require(backend, "the end", given, state.extend(given).log_end(), weigh(given))
        yield f"streams on {backend}"


def _explore(state, words, weigh, chooser, backend):
    following = state.log_next()
    _require(backend, "the end", words, state.log_end(), weigh(words))
    _require(backend, "the chain rule", words, np.logaddexp.reduce([*following, state.log_end()]), state.log_weight)
    _require(backend, "allowed", words, state.allowed(), following > -math.inf)
    places = sorted(range(len(following)), key=lambda k: (following[k] == -math.inf, chooser.random()))
    for place in places[:WIDEST] if len(words) < DEPTH else ():
        pushed = state.push(element := state.elements[place])
        _require(backend, "a push", [*words, element], pushed.log_weight, following[place])
        _explore(pushed, [*words, element], weigh, chooser, backend)


def _require(backend, what, words, found, wanted):
    if not np.allclose(found, wanted, rtol=1e-9, atol=1e-7):
        raise Fault(f"query stream on {backend}: {what} disagrees", f"after {words}: {found}, and not {wanted}")
