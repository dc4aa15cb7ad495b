"""Warns of text whose levels are unlikely to be what the user means."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from torch_reuse.estimators._warnings import warn

_MOST_SAMPLED = 1000
# As spreadsheets write them: with a currency or a percent sign, grouped digits, a decimal comma.
_NUMBER = re.compile(
    r"""[-+−(]?\s*[$€£¥]?\s*[-+−]?
    ((\d+|\d{1,3}(,\d\d)*([,.'’\s]\d{3})+)([.,]\d*)?|[.,]\d+)
    (e[-+]?\d+)?\s*[$€£¥%]?[-)]?""",
    re.VERBOSE | re.IGNORECASE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))


def check_levels(name: Any, levels: Sequence[Any], declared: bool) -> None:
    """``declared`` says whether the column has a category dtype, which vouches for numbers."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts and not (not declared and _warn_of_numbers(name, texts)):
        _warn_of_spellings(name, texts)


def _warn_of_numbers(name: Any, texts: list[str]) -> bool:
    sample = texts[:: 1 + len(texts) // _MOST_SAMPLED]
    if 2 * sum(bool(_NUMBER.fullmatch(text.strip())) for text in sample) < len(sample):
        return False
    example = next((text for text in texts if not _is_plain(text)), texts[0])
    warn(
        f"Column {name!r} holds mostly numbers, but as text, such as {example!r}. So it is fitted "
        f"as {len(texts)} unrelated levels. Convert it to numbers: pandas.read_csv has na_values=, "
        "thousands= and decimal=. If levels are meant, give it a category dtype."
    )
    return True


def _is_plain(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _warn_of_spellings(name: Any, texts: list[str]) -> None:
    seen: dict[str, str] = {}
    for text in texts:
        plain = (
            text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
        )
        other = seen.setdefault("".join(plain.casefold().split()), text)
        if other != text:
            warn(
                f"Column {name!r} has levels that differ only by case, spaces or Unicode form, "
                f"such as {other!a} and {text!a}. Each gets its own coefficient. If they mean the "
                "same, spell them alike, as with .str.normalize('NFKC').str.strip().str.lower()."
            )
            return
