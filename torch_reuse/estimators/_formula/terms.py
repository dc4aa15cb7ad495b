"""Parses a formula into terms, and decides which factors leave out their first level."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

# A factor's text, and whether that is code or only the name of a column.
Factor = tuple[str, bool]
# The factors of a product, each with whether it leaves out its first level.
Coding = dict[Factor, bool]


class Terms(NamedTuple):
    response: list[Factor]
    products: list[list[Factor]]
    offsets: list[Factor]
    intercept: bool


def parse(formula: str, columns: list[Any]) -> Terms:
    try:
        from formulaic import Formula
        from formulaic.errors import FormulaicError
    except ImportError as error:
        raise ImportError("formula= needs formulaic. Install it: pip install formulaic") from error
    try:
        context = {"__formulaic_variables_available__": [c for c in columns if isinstance(c, str)]}
        parsed = Formula.from_spec(formula, context=context)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"the formula {formula!r} cannot be read: {error}") from None
    left, right = getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed)
    if not all(hasattr(term, "factors") for side in (left, right) for term in side):
        raise ValueError(
            f"the formula {formula!r} has several parts. Write a fixed effect as + C(firm)"
        )
    response, terms = ([_factors(t) for t in side if str(t) != "1"] for side in (left, right))
    offsets = [term for term in terms if any(map(_is_offset, term))]
    if any(len(term) > 1 for term in response + offsets):
        raise ValueError(
            f"the formula {formula!r} has an interaction in its response or with an offset. For a "
            "product of numbers, write I(a * b)"
        )
    if len(offsets) == len(terms):
        raise ValueError(f"the formula {formula!r} has no feature. Name a column on its right side")
    products = [term for term in terms if term not in offsets]
    intercept = any(str(term) == "1" for term in right)
    return Terms([t[0] for t in response], products, [t[0] for t in offsets], intercept)


def _factors(term: Any) -> list[Factor]:
    if any(factor.eval_method.value == "literal" for factor in term.factors):
        raise ValueError(f"the term {term} holds a constant. To scale a column, write I(2 * x)")
    return [(factor.expr, factor.eval_method.value == "python") for factor in term.factors]


def _is_offset(factor: Factor) -> bool:
    return factor[1] and factor[0].startswith("offset(")


def codings(
    products: list[list[Factor]], whole: set[Factor], intercept: bool
) -> Iterator[list[Coding]]:
    """For each term, what it adds to the span of those before it, as in R and patsy.

    A factor is in ``whole`` if its columns add up to 1. A term spans one piece for each subset of
    such factors, with their first levels left out. Pieces that differ by one factor then join.
    """
    spanned: set[frozenset[Factor]] = {frozenset()} if intercept else set()
    for factors in products:
        optional = [factor for factor in factors if factor in whole]
        pieces: list[Coding] = []
        for size in range(len(optional) + 1):
            for chosen in combinations(optional, size):
                piece = {f: f in whole for f in factors if f in chosen or f not in whole}
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    _join(pieces, piece)
        yield pieces


def _join(pieces: list[Coding], piece: Coding) -> None:
    for other in pieces:
        extra = [factor for factor in piece if factor not in other]
        if len(extra) == 1 and piece == other | {extra[0]: True}:
            pieces.remove(other)
            return _join(pieces, piece | {extra[0]: False})
    return pieces.append(piece)
