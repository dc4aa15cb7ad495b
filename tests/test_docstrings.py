"""The docstrings are the reference: they name every option, and their examples run."""

import dataclasses
import doctest
import importlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

from torch_reuse._docstrings import entries, inherits_docs
from torch_reuse.estimators._inference.summary import Summary

MODULES = ["", ".eigen", ".estimators", ".framework", ".games", ".geometry", ".losses", ".mdp"]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("torch_reuse")


PUBLIC = {"Summary": Summary} | {
    name: getattr(module, name)
    for module in (importlib.import_module(f"torch_reuse{suffix}") for suffix in MODULES)
    for name in module.__all__
    if is_ours(getattr(module, name))
}


def options(thing):
    if inspect.isclass(thing) and issubclass(thing, Warning | str):
        return set()
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self"}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_option_has_an_entry(name):
    thing = PUBLIC[name]
    arguments, attributes = entries(thing, "Args").keys(), entries(thing, "Attributes").keys()
    is_record = not arguments and (dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"))
    assert options(thing) == (attributes if is_record else arguments)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_methods_name_their_arguments(name):
    own = {member for base in PUBLIC[name].__mro__ if is_ours(base) for member in vars(base)}
    for member in own:
        found = getattr(PUBLIC[name], member, None)
        if member[0] == "_" or not (isinstance(found, property) or is_ours(found)):
            continue
        if isinstance(found, property):
            assert found.__doc__, member
        elif inspect.isroutine(found):
            text, listed = inspect.getdoc(found) or "", entries(found, "Args")
            missing = {one for one in options(found) - listed.keys() if f"``{one}``" not in text}
            assert text and not missing, member


@pytest.mark.parametrize("name", [name for name in PUBLIC if hasattr(PUBLIC[name], "fit")])
def test_every_fitted_attribute_has_an_entry(name):
    one_alpha = {"alphas": [1]} if name.endswith("CV") else {"alpha": 1}
    model = PUBLIC[name](**one_alpha).fit(*load_iris(return_X_y=True, as_frame=True))
    fitted = {one for one in vars(model) if one.endswith("_") and one[0] != "_"}
    assert fitted <= entries(PUBLIC[name], "Attributes").keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    names = {**PUBLIC, "np": np, "torch": torch, "nn": torch.nn, "warnings": warnings}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        torch.manual_seed(0)
        failed, tried = doctest.DocTestRunner(None, False, doctest.ELLIPSIS).run(test)
    assert tried and not failed


def test_every_public_name_is_on_a_reference_page():
    pages = (Path(__file__).parents[1] / "docs" / "reference").glob("*.md")
    text = "".join(page.read_text("utf-8") for page in pages)
    assert set(re.findall(r"^::: .*\.(\w+)$", text, re.M)) == PUBLIC.keys()


def test_a_docstring_inherits_only_the_entries_that_it_lacks():
    def source(a, b, c):
        """Source.

        Args:
            a: theirs.
            b: on two
                lines.
            c: not taken.
        """

    @inherits_docs(source)
    def heir(a, b):
        """Heir.

        Args:
            a: its own.

        Raises:
            ValueError: always.
        """

    merged = "Args:\n    a: its own.\n    b: on two\n        lines.\n"
    assert heir.__doc__ == f"Heir.\n\n{merged}\nRaises:\n    ValueError: always."
