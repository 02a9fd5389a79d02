"""Seeded damage to files, for the tests of their readers. BANDFLOW_TEST_SCALE multiplies the trials."""

import copy
import os

_TOKENS = [
    *(bytes([k]) for k in b'\0\xff\x7f\x80,;.\n\t "[]{}()#%-+ej019:=/*|\\'),
    b"1e999",
    b"9" * 30,
    b"\xff\xfe",
]
_VALUES = [
    None,
    True,
    0,
    1,
    -1,
    2,
    7,
    1.5,
    10**12,
    10**400,
    float("nan"),
    "",
    "x",
    "1/0",
    [],
    [[]],
    [0, 0],
    {},
]


def trials(usual):
    return usual * int(os.environ.get("BANDFLOW_TEST_SCALE", "1"))


def damaged(content, rng):
    """The bytes with a few of them changed, added, dropped or repeated, or cut short."""
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, span = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 8])
        match rng.randrange(6):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                data[at : at + 1] = rng.choice(_TOKENS)
            case 2:
                data[at:at] = rng.choice(_TOKENS)
            case 3:
                del data[at : at + span]
            case 4:
                data[at:at] = data[at : at + span] * rng.choice([1, 2, 300])
            case 5:
                del data[max(at, len(data) // 2) :]
    return bytes(data)


def altered(document, rng):
    """A JSON document with a value or two dropped, replaced, or copied from elsewhere in it."""
    document = copy.deepcopy(document)
    for _ in range(rng.choice([1, 1, 2])):
        places, todo = [], [document]
        while todo:
            holder = todo.pop()
            for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
                places.append((holder, key))
                todo += [holder[key]] * isinstance(holder[key], dict | list)
        (holder, key), (other, other_key) = rng.choice(places), rng.choice(places)
        if rng.random() < 0.15:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(rng.choice([other[other_key], rng.choice(_VALUES)]))
    return document
