"""Weighted Gram matrices of sparse rows, at one step for each pair of entries in a row.

A matrix is its row starts, columns and values. Entries beyond the last column count for nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_reuse._kernels.jit import compiled


@compiled
def add_pairs(x: Any, weights: Any, out: Any, low: int, high: int) -> None:
    """Add each row's weighted outer product to a square matrix's rows from ``low`` to ``high``."""
    starts, columns, values = x
    for i in range(len(weights)):
        first, last = np.uintp(starts[i]), np.uintp(starts[i + 1])
        for entry in range(first, last if weights[i] else first):
            row, factor = np.uintp(columns[entry]), weights[i] * values[entry]
            for other in range(first, last if low <= columns[entry] < high else first):
                out[row, np.uintp(columns[other])] += factor * values[other]


@compiled
def _by_columns(x: Any, weights: Any, ends: Any, rows: Any, factors: Any) -> int:
    """Sort the weighted entries by column. Gives the number of pairs."""
    (starts, columns, values), pairs = x, 0
    for column in columns:
        ends[column + 1] += 1
    for column in range(1, len(ends)):
        ends[column] += ends[column - 1]
    for i in range(len(weights)):
        pairs += (starts[i + 1] - starts[i]) ** 2
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            column = np.uintp(columns[entry])
            place = np.uintp(ends[column])
            rows[place], factors[place] = i, weights[i] * values[entry]
            ends[column] += 1
    return pairs


@compiled
def _multiply(left: Any, x: Any, earlier: Any, out: Any, places: Any) -> None:
    """Gustavson's product, added to ``earlier``. ``places`` has each column's latest entry."""
    (ends, rows, factors), (starts, columns, values), (new_starts, new_columns, sums) = left, x, out
    width, count, first = len(new_starts) - 1, 0, 0
    for j in range(width):
        begin = count
        for entry in range(earlier[0][j], earlier[0][j + 1]):
            places[earlier[1][entry]] = count
            new_columns[count], sums[count] = earlier[1][entry], earlier[2][entry]
            count += 1
        for place in range(first, ends[j]):
            i, factor = np.uintp(rows[np.uintp(place)]), factors[np.uintp(place)]
            for entry in range(np.uintp(starts[i]), np.uintp(starts[i + np.uintp(1)])):
                column = np.uintp(columns[entry])
                if places[column] >= begin:
                    sums[np.uintp(places[column])] += factor * values[entry]
                elif columns[entry] < width:
                    places[column], at = count, np.uintp(count)
                    new_columns[at], sums[at] = columns[entry], factor * values[entry]
                    count += 1
        new_starts[j + 1], first = count, ends[j]


def sparse_gram(x: Any, weights: np.ndarray, earlier: Any) -> tuple[np.ndarray, ...]:
    """``earlier + x.T @ diag(weights) @ x``. Each row begins with the entries of ``earlier``."""
    width, entries = len(earlier[0]) - 1, len(x[1])
    left = np.zeros(width + 2, np.int64), np.empty(entries, np.int32), np.empty(entries)
    most = min(width**2, len(earlier[1]) + _by_columns(x, weights, *left))
    out = np.zeros(width + 1, np.int64), np.empty(most, np.int32), np.empty(most)
    _multiply(left, x, earlier, out, np.full(width + 1, -1))
    return out[0], out[1][: out[0][-1]], out[2][: out[0][-1]]


@compiled
def next_neighbours(x: Any, out: Any) -> None:
    """Lower each entry of ``out`` to the first column beyond the diagonal that its row has."""
    starts, columns, _ = x
    for i in range(len(out)):
        least = out[i]
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            least = min(least, columns[entry] if columns[entry] > i else least)
        out[i] = least


@compiled
def take_columns(x: Any, places: Any, out: Any) -> None:
    """Move each column to its place, or leave it out if that is negative."""
    (starts, columns, values), (new_starts, new_columns, new_values), count = x, out, np.uintp(0)
    for i in range(len(starts) - 1):
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            place = places[np.uintp(columns[entry])]
            new_columns[count], new_values[count] = place, values[entry]
            count += np.uintp(place >= 0)
        new_starts[i + 1] = count
