"""Change a file a token at a time, which gets further into a parser than changing a byte at a time does."""

import re

TOKEN = re.compile(rb'"[^"\n]{0,40}"|-?[0-9][0-9.e]*|\w+|\s+|->|=>|==|::|.', re.DOTALL)
NUMBERS = b"0 1 2 3 -1 -0.0 0.5 1e400 1e-400 1/0 65 4294967296 9223372036854775808 NaN Infinity nan inf".split()
NUMBERS += [b"9" * 5000, b"1e99999999999", "٣".encode(), "²".encode()]
OTHERS = [*b'null true [] {} () "" [[]] "\\ud800" "\\u0000" , ; | \\'.split(), b"\n", b"\t", b"\0", b""]


def mutate(data, random):
    tokens = TOKEN.findall(data) or [b""]
    for _ in range(random.choice((1, 1, 1, 2, 3))):
        at = random.choice([k for k, token in enumerate(tokens) if token.strip()] or [0])
        end = at + random.randint(1, 12)
        alike = [token for token in tokens if _kind(token) == _kind(tokens[at])]
        match random.randrange(10):
            case 0:
                tokens[at:end] = [b""]
            case 1:
                tokens.insert(random.randrange(len(tokens)), b"".join(tokens[at:end]))
            case 2 | 3:
                tokens[at] = random.choice(NUMBERS + OTHERS)
            case 4 | 5:
                numbers = [k for k, token in enumerate(tokens) if _kind(token) == "number"]
                tokens[random.choice(numbers or [at])] = random.choice(NUMBERS)
            case _:
                tokens[at] = random.choice(alike)
    return b"".join(tokens)


def _kind(token):
    first = token[:1]
    return "number" if first.isdigit() else "word" if first.isalpha() else "string" if first == b'"' else "mark"
