"""Chooses the level against which a categorical column's others are measured."""

from __future__ import annotations

from typing import Any

from torch_reuse.estimators._schema import listed


def reference_first(
    categories: dict[Any, list[Any]], references: dict[Any, Any]
) -> dict[Any, list[Any]]:
    """Each column's levels, with the one that ``references`` names moved to the front."""
    moved = dict(categories)
    for column, reference in references.items():
        if column not in categories:
            raise ValueError(
                f"reference_levels names {column!r}, which is no categorical column. Those are: "
                + (listed(list(categories)) or "none")
            )
        levels = categories[column]
        if reference not in levels:
            raise ValueError(
                f"the reference level {reference!r} does not occur in {column!r}, whose levels are "
                + listed(levels)
            )
        at = levels.index(reference)
        moved[column] = [levels[at], *levels[:at], *levels[at + 1 :]]
    return moved
