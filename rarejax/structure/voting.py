"""Circuits for a large vote: whether at least k of n arguments are true.

Counting them one by one takes k (n - k + 1) gates. There are two shorter ways:

- Sorting (Batcher, 1968) takes about n log(k) ** 2 / 2, since the OR and the AND of two values are
  those values in order. It has no negations, so it also gives the time of the k-th failure.
- Adding in binary takes 4 n, but holds only for bits.
"""

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

Join = Callable[[int, int], int]
"""Emits a gate of two values, and gives its value."""

_GATES_IN_AN_ADDER = 4


class Sum(NamedTuple):
    """That of two or three bits."""

    digit: int
    carry: int


def adding_is_shorter(k: int, count: int) -> bool:
    """Whether adding takes fewer gates than counting."""
    return _GATES_IN_AN_ADDER * count < k * (count + 1 - k)


def by_adding(k: int, values: list[int], add: Callable[..., Sum], either: Join, both: Join) -> int:
    """The value that is true when at least `k` of `values` are."""
    digits = []
    column = deque(values)
    while column:
        carries = deque[int]()
        # A new digit goes to the back of its column, which keeps the circuit shallow.
        while len(column) > 1:
            total = add(*(column.popleft() for _ in range(min(len(column), 3))))
            column.append(total.digit)
            carries.append(total.carry)
        digits.append(column[0])
        column = carries

    # Compare with k from its lowest set digit up. A higher digit that differs settles the matter.
    lowest = (k & -k).bit_length() - 1
    at_least = digits[lowest]
    for place in range(lowest + 1, len(digits)):
        at_least = (both if k >> place & 1 else either)(digits[place], at_least)
    return at_least


def sorting_is_shorter(k: int, count: int) -> bool:
    """Whether sorting takes clearly fewer gates than counting."""
    kept = min(k, count + 1 - k)
    by_counting = k * (count + 1 - k)
    by_sorting = count * (math.log2(kept) + 2) ** 2 / 2
    return by_sorting < by_counting


def by_sorting(k: int, values: list[int], either: Join, both: Join) -> int:
    """The value that is true when at least `k` of `values` are."""
    if 2 * k > len(values) + 1:
        # It is false when enough are false, which is the same vote with AND and OR exchanged.
        return by_sorting(len(values) + 1 - k, values, both, either)

    def merged(a: list[int], b: list[int]) -> list[int]:
        """The odd-even merge of two lists that have their true values first."""
        if not a or not b:
            return a + b
        if len(a) == len(b) == 1:
            return [either(a[0], b[0]), both(a[0], b[0])]
        even = merged(a[::2], b[::2])
        odd = merged(a[1::2], b[1::2])
        result = [even[0]]
        for x, y in zip(odd, even[1:], strict=False):
            result += [either(x, y), both(x, y)]
        compared = (len(result) - 1) // 2
        return result + odd[compared:] + even[1 + compared :]

    def first_k(part: list[int]) -> list[int]:
        """Entry j is true when more than j of `part` are."""
        if len(part) == 1:
            return part
        half = len(part) // 2
        return merged(first_k(part[:half]), first_k(part[half:]))[:k]

    # The last merge is needed only for its k-th entry: i from the left, and k - i from the right.
    half = len(values) // 2
    left = first_k(values[:half])
    right = first_k(values[half:])
    ways = [both(left[i - 1], right[k - i - 1]) for i in range(1, k)]
    ways += [part[k - 1] for part in (left, right) if len(part) == k]
    return _balanced(either, ways)


def _balanced(join: Join, values: list[int]) -> int:
    """All of `values` joined in a shallow tree, so that its gates can run side by side."""
    if len(values) <= 2:
        return functools.reduce(join, values)
    half = len(values) // 2
    return join(_balanced(join, values[:half]), _balanced(join, values[half:]))
