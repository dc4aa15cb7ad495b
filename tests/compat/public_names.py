"""Describes the public functions and classes in a form that JSON can hold."""

import dataclasses
import enum
import importlib
import inspect

MODULES = ["", ".eigen", ".estimators", ".framework", ".games", ".geometry", ".losses", ".mdp"]


def describe():
    """Maps each dotted name to its arguments, or to None if it takes no call."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"torch_reuse{suffix}")
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(thing)
            for member in _members(thing):
                found[f"{module.__name__}.{name}.{member}"] = arguments(
                    getattr(thing, member, None)
                )
    return found


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("torch_reuse")


def _members(thing):
    if not inspect.isclass(thing):
        return []
    names = {name for kind in thing.__mro__ if _is_ours(kind) for name in vars(kind)}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    return sorted(name for name in names if not name.startswith("_"))


def arguments(thing):
    """As in a signature: ``["x", "y=1", "*", "z=None", "**"]``."""
    plain_class = inspect.isclass(thing) and not {enum.Enum, Warning} & {*thing.__mro__}
    if not (_is_ours(thing) and (plain_class or inspect.isroutine(thing))):
        return None
    found = []
    for one in inspect.signature(thing).parameters.values():
        if one.kind in (one.KEYWORD_ONLY, one.VAR_POSITIONAL) and "*" not in found:
            found.append("*")
        if one.kind is one.VAR_KEYWORD:
            found.append("**")
        elif one.kind is not one.VAR_POSITIONAL:
            found.append(one.name if one.default is one.empty else f"{one.name}={one.default!r}")
    return found


def breaks(old, new, automatic=()):
    """The ways in which a call that suited the arguments ``old`` may not suit ``new``."""
    to_none = {name for name in automatic if f"{name}=None" in new}
    old = [f"{name}=None" if (name := one.partition("=")[0]) in to_none else one for one in old]
    old_order, new_order = (
        [one.partition("=")[0] for one in [*given, "*"][: [*given, "*"].index("*")] if one != "**"]
        for given in (old, new)
    )
    names = {one.partition("=")[0] for one in new}
    found = [f"lost {one}" for one in old if one != "*" and one not in new and one not in names]
    found += [f"now needs {one}" for one in new if one.isidentifier() and one not in old]
    if new_order[: len(old_order)] != old_order:
        found.append(f"no longer starts with {old_order}")
    return found
