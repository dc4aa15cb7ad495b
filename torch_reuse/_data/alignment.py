"""Rows are paired by position. These are the signs that the user expects another pairing."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

_DIGITS = re.compile(r"(\d+)")


def doubts(parts: Mapping[str, Any]) -> Iterator[str]:
    """What to warn of. ``parts`` are the features, the targets and so on, as they were given."""
    yield from _other_indexes(parts)
    yield from _shards_sorted_as_text(parts)


def _other_indexes(parts: Mapping[str, Any]) -> Iterator[str]:
    indexes = [(name, part.index) for name, part in parts.items() if hasattr(part, "iloc")]
    for (first, ours), (name, theirs) in itertools.combinations(indexes, 2):
        alike = len(ours) == len(theirs) and ours.nlevels == theirs.nlevels
        if alike and not ours.equals(theirs) and ours.isin(theirs).all():
            yield (
                f"The index of {name} has the labels of that of {first} in another order, but rows "
                f"are paired by position. Pass {name}.loc[{first}.index] to pair them by label, or "
                f"{name}.to_numpy() if the positions are right."
            )
            return


def by_number(path: str) -> list[Any]:
    """A key that sorts ``part_2`` before ``part_10``."""
    return [int(run) if place % 2 else run for place, run in enumerate(_DIGITS.split(path))]


def _paths(part: Any) -> list[str]:
    """Those of a list of files, or of a dataset that is made of files."""
    shards = getattr(part, "files", None) if hasattr(part, "get_fragments") else part
    paths = []
    for shard in shards if isinstance(shards, list | tuple) else ():
        shard = shard[0] if isinstance(shard, tuple) and shard else shard
        path = getattr(getattr(shard, "file", shard), "filename", shard)  # h5py and memory maps
        if not isinstance(path, str | os.PathLike) or not os.path.exists(path):
            return []
        paths.append(os.fspath(path))
    return paths


def _misplaced(paths: Sequence[str]) -> tuple[str, str] | None:
    """Two numbered neighbours that are out of order, if sorting as text is what put them so."""
    if list(paths) == sorted(paths):
        for pair in itertools.pairwise(paths):
            before, after = map(by_number, pair)
            if before[::2] == after[::2] and before > after:
                return pair
    return None


def _shards_sorted_as_text(parts: Mapping[str, Any]) -> Iterator[str]:
    """Harmless if every part is in that order."""
    given = {name: part for name, part in parts.items() if not isinstance(part, Number | None)}
    found = {name: _misplaced(_paths(part)) for name, part in given.items()}
    others = [name for name, pair in found.items() if pair is None]
    for name, pair in found.items():
        if pair is not None and others:
            yield (
                f"The files of {name} are in alphabetical order, in which {pair[0]} comes before "
                f"{pair[1]}, and their rows are paired with those of {others[0]} in that order. If "
                "the numbers give the true order, list the files by number, or pad it with zeros."
            )
            return
