"""Lets an option that several classes or functions share be described once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented")


def entries(thing: Any, title: str) -> dict[str, str]:
    """The entries of one section of a Google-style docstring, by name."""
    section = re.search(_section(title), inspect.cleandoc(thing.__doc__ or "") + "\n", re.M)
    found = re.finditer(r"^ {4}\**(\w+):.*\n(?: {5}.*\n)*", section[0] if section else "", re.M)
    return {entry[1]: entry[0] for entry in found}


def inherits_docs(*sources: Any) -> Callable[[Documented], Documented]:
    """Completes a docstring's ``Args`` and ``Attributes`` from the base classes and ``sources``."""

    def complete(thing: Any) -> Any:
        if thing.__doc__ is None:  # under python -OO
            return thing
        bases = [one for one in getattr(thing, "__mro__", ()) if "torch_reuse" in one.__module__]
        text, merged = inspect.cleandoc(thing.__doc__) + "\n", ""
        options = inspect.signature(thing).parameters
        for title in ("Args", "Attributes"):
            found: dict[str, str] = {}
            for source in (thing, *bases, *sources):
                for name, entry in entries(source, title).items():
                    if title == "Attributes" or name in options:
                        found.setdefault(name, entry)
            merged += f"{title}:\n{''.join(found.values())}\n" if found else ""
            text = re.sub(_section(title) + r"\n?", "", text, flags=re.M)
        prose, *rest = re.split(r"^(?=\w+:\n)", text, maxsplit=1, flags=re.M)
        thing.__doc__ = f"{prose.rstrip()}\n\n{merged}{''.join(rest)}".rstrip()
        return thing

    return complete


def _section(title: str) -> str:
    return rf"^{title}:\n(?: {{4}}.*\n)+"
