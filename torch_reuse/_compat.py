"""All that exists only to open what earlier releases stored. Importing it is enough for pickles."""

import sys
from typing import Any

from torch_reuse._data.arrays import ArrayDataset  # noqa: F401
from torch_reuse._data.batch import Batch  # noqa: F401
from torch_reuse._data.matrices import CSR as SparseRows  # noqa: F401
from torch_reuse._fit import records
from torch_reuse._fit.settings import PaperSettings, Settings  # noqa: F401
from torch_reuse._model.modules import Observer  # noqa: F401
from torch_reuse._training_loop.run import Arguments  # noqa: F401

# Pickles of earlier releases look for the classes above in these modules. This one answers.
_OLD = [
    *("data.arrays", "data.batch", "data.sparse", "epochs.run", "fitting.settings"),
    *("objectives.model", "_objective.model"),
]
sys.modules.update({f"torch_reuse.{name}": sys.modules[__name__] for name in _OLD})

# Format 1's names for fields. Those with no new name are dropped.
_RENAMED = {"reach": "radius", "noise": "rounding", "gram": None, "record": None}


def upgrade_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any earlier format in the present one. The argument stays as it is."""
    for version, upgrade in enumerate((_from_format_1, _from_format_2), 1):
        saved = upgrade(saved) if saved["format_version"] == version else saved
    return saved


def _from_format_2(saved: dict[str, Any]) -> dict[str, Any]:
    saved = records.pack(saved) | {"format_version": 3}
    state = saved["fit"] and saved["fit"]["solver"]
    if not state:
        return saved
    saved["fit"]["solver_name"] = "newton" if state.pop("exact", False) else "app"
    if stopping := state.get("stopping"):
        stopping["sizes"] = stopping.pop("fuzz")
    if pairs := state["history"].get("pairs"):  # ring buffers, and the order of their slots
        order = pairs.pop("order")
        pairs |= {key: (pairs[key][order],) for key in ("steps", "changes")}
        pairs["products"] = pairs["products"][order][:, order]
    return saved


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    saved = _without_classes(saved) | {"format_version": 2}
    if fit := saved["fit"]:
        fit |= {"loader_sizes": fit["sizes"], "idle": [], "has_head": None}
    if fit and fit["solver"]:
        if "secants" in (old := fit["solver"]):  # only a head's passes gather moments
            fit["has_head"] = any(old[key] and old[key]["moments"] for key in ("best", "anchor"))
        fit["solver"] = {"passes": len(fit["history"]), **_solver_state(fit["solver"])}
        if best := fit["solver"]["best"]:
            best["slope"] = fit["report"]["gradient_norm"]
    return saved


def _without_classes(value: Any) -> Any:
    """Format 1 gave each record's class under the key ``"record"``."""
    if isinstance(value, list):
        return [_without_classes(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("record") == "Status":
        return value["value"]
    if value.get("record") == "Request":  # a detail of 2 also gathered a Gram matrix
        value = value | {"detail": min(value["detail"], 1)}
    fields = ((_RENAMED.get(key, key), item) for key, item in value.items())
    return {key: _without_classes(item) for key, item in fields if key}


def _solver_state(old: dict[str, Any]) -> dict[str, Any]:
    kept = "request", "status", "best", "baseline", "passes", "failures", "epoch"
    new = {key: old[key] for key in kept if key in old} | {"gap": old["estimate"]}
    if "secants" not in old:  # the paper's form
        return new | {"purpose": "step", "history": {"x": old["x"], "v": old["v"]}}
    pairs = {key: old["secants"][key] for key in ("steps", "changes", "products", "order")}
    metric = {"age": old["age"], "weights": old["blend"]}
    return new | {
        "purpose": "repeat" if old["awaiting"] == "best" else old["awaiting"],
        "ceiling": old["start_value"],
        "metric": old["anchor"] and {"built_at": old["anchor"], **metric},
        "history": {
            "pairs": pairs if pairs["order"] else None,
            "x": old["solution"],
            "streak": old["streak"],
        },
    }
