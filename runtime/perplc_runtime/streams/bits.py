"""Sets of nodes, as words with a bit for each."""

from __future__ import annotations

from perplc_runtime.native.records import Ints
from perplc_runtime.streams.primitives import highest_bit, low_bits, lowest_bit


def set_bits(words: Ints, first: int, count: int) -> None:
    end = first + count
    while first < end:
        taken = min(end - first, 64 - (first & 63))
        words[first >> 6] |= low_bits(taken) << (first & 63)
        first += taken


def flip_bits(words: Ints, first: int, count: int) -> None:
    end = first + count
    while first < end:
        taken = min(end - first, 64 - (first & 63))
        words[first >> 6] ^= low_bits(taken) << (first & 63)
        first += taken


def ones_from(words: Ints, first: int, most: int) -> int:
    """How many bits in a row are set from one on, up to a limit."""
    place = first
    while place < first + most:
        zeros = (words[place >> 6] ^ low_bits(64)) & (low_bits(64) << (place & 63))
        if zeros != 0:
            return min(most, (place & -64) + lowest_bit(zeros) - first)
        place = (place | 63) + 1
    return most


def ones_down_from(words: Ints, last: int, most: int) -> int:
    place = last
    while place > last - most:
        zeros = ~words[place >> 6] & low_bits((place & 63) + 1)
        if zeros != 0:
            return min(most, last - (place & -64) - highest_bit(zeros))
        place = (place & -64) - 1
    return most
