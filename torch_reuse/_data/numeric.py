"""Turns what NumPy takes for an array of numbers into one that torch can compute with."""

from __future__ import annotations

import itertools
import re
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

# torch can store these, and do next to nothing else with them.
_UNSIGNED = (torch.uint16, torch.uint32, torch.uint64)
_NEVER_MASKED = {Tensor, np.ndarray, int, float, bool, str, *np.sctypeDict.values()}
_ENCODE = "Encode it as numbers, or pass unpack= to turn each batch into (inputs, targets)"


def _is_masked(values: Any) -> bool:
    if isinstance(values, dict):
        return _is_masked(list(values.values()))
    if isinstance(values, list | tuple):
        # By type first, since this sees every row that a loader collates.
        kinds = set(map(type, values))
        if kinds <= _NEVER_MASKED:
            return False
        if kinds <= {list, tuple}:
            return _is_masked(list(itertools.chain.from_iterable(values)))
        return any(map(_is_masked, values))
    if isinstance(values, np.ma.MaskedArray):
        fields = values.dtype.names
        return _is_masked([values[name] for name in fields]) if fields else np.ma.is_masked(values)
    return type(values).__name__ == "MaskedTensor" and not values.get_mask().all()


def refuse_masked(values: Any, what: str = "the data") -> None:
    """Looks inside lists and dicts too. A mask that hides nothing is harmless."""
    if _is_masked(values):
        raise ValueError(
            f"{what} has masked entries. A fit cannot leave out single entries, and would take the "
            "values under the mask for data. Drop those rows, or fill the entries in, as with "
            ".filled(value)"
        )


def column_names(values: Any) -> list[Any] | None:
    """Those of a pandas, Polars or Arrow table, or of a structured array."""
    if isinstance(values, np.ndarray):
        return list(values.dtype.names) if values.dtype.names else None
    if isinstance(values, Tensor) or len(getattr(values, "shape", ())) != 2:
        return None
    if hasattr(values, "column_names"):
        return None if values.column_names is None else list(values.column_names)
    return list(values.columns) if hasattr(values, "dtypes") else None


def check_column_order(first: list[Any] | None, other: list[Any] | None) -> None:
    """For the parts of one table. Only the user can reorder them for their own loop too."""
    if first and other and first != other and set(first) == set(other):
        raise ValueError(
            f"some rows have their columns in the order {first} and some in the order {other}, but "
            "a model takes them by position. Select the columns in one order, as in frame[columns]"
        )


def is_usable(values: np.ndarray | Tensor) -> bool:
    """Whether :func:`as_numeric` gives a view, and not a copy."""
    if isinstance(values, Tensor):
        return values.dtype not in _UNSIGNED
    dtype = values.dtype
    known = dtype.kind in "bif" and dtype.itemsize <= 8 or dtype == np.uint8
    regular = all(stride >= 0 and stride % max(dtype.itemsize, 1) == 0 for stride in values.strides)
    return known and dtype.isnative and values.flags.aligned and regular


def as_numeric(values: Any) -> Tensor:
    refuse_masked(values)
    if isinstance(values, Tensor):
        values = values.get_data() if hasattr(values, "get_data") else values
        if is_usable(values):
            return values.detach()
        signed = values.long()
        return values.double() if values.dtype == torch.uint64 and (signed < 0).any() else signed
    array = _as_array(values)
    if not is_usable(array):
        array = array.astype(_nearest_dtype(array), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        # Read-only memory maps are safe here: data is never written to.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def _nearest_dtype(array: np.ndarray) -> Any:
    dtype = array.dtype
    if dtype.kind == "u" and dtype.itemsize > 1:
        return np.int64 if array.max(initial=0) < 2**63 else np.float64
    return np.float64 if dtype.itemsize > 8 else dtype.newbyteorder("=")


def from_arrow(column: Any) -> np.ndarray:
    """Lists of equal length, nested to any depth, as one array. Missing numbers become NaN."""
    column = _decoded(column)
    if hasattr(column, "combine_chunks"):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if hasattr(column, "to_numpy_ndarray") and not column.null_count:
        return column.to_numpy_ndarray()
    column, shape = getattr(column, "storage", column), [len(column)]
    while hasattr(column, "value_lengths"):
        lengths = column.value_lengths().unique().to_pylist()
        if len(lengths) > 1 or None in lengths:
            raise ValueError(
                f"an Arrow column's lists must all be there and of one length, got {lengths[:5]}. "
                "Pad them, or read them through a DataLoader with a collate_fn"
            )
        column, shape = column.flatten(), shape + (lengths or [0])
    return _decoded(column).to_numpy(zero_copy_only=False).reshape(shape)


def arrow_kind(kind: Any) -> str:
    """``"numbers"``, ``"text"`` or ``"lists"``, however they are stored; or the type's name."""
    kind = kind.value_type if hasattr(kind, "index_type") else getattr(kind, "storage_type", kind)
    name = str(kind).removeprefix("large_").removeprefix("fixed_size_")
    if re.match(r"u?int\d|halffloat|float|double|decimal", name):
        return "numbers"
    return "text" if name.startswith("string") else "lists" if name.startswith("list") else name


def _decoded(column: Any) -> Any:
    """Arrow's own conversion of a dictionary column gives each null some level's value."""
    return column.cast(column.type.value_type) if hasattr(column.type, "index_type") else column


def without_tensors(values: Any) -> Any:
    """A list of tensors as one of arrays, since NumPy 1.24 cannot stack the former."""
    tensors = isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)
    return [*map(np.asarray, values)] if tensors else values


def _plain(values: Any) -> np.ndarray:
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        return from_arrow(values)
    return np.asarray(without_tensors(values))


def _as_array(values: Any) -> np.ndarray:
    names = column_names(values)
    if names is None or len({str(dtype) for dtype in getattr(values, "dtypes", ())}) == 1:
        array = _plain(values)
        if names is None or array.dtype.kind in "biuf":
            return _numbers(array, f"the {type(values).__name__}")
    # Column by column, since NumPy would make a Python object of each cell of a mixed table.
    named: Any
    if hasattr(values, "column_names"):  # by position, since a name may come twice
        named = zip(names, values.columns, strict=True)
    else:
        named = values.items() if hasattr(values, "items") else ((n, values[n]) for n in names)
    return np.column_stack([_numbers(_plain(part), f"column {n!r}") for n, part in named])


def _numbers(array: np.ndarray, what: str) -> np.ndarray:
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind not in "OUST":
        raise TypeError(f"expected numeric data, but {what} holds {array.dtype}. {_ENCODE}")
    if array.ndim == 1 and len(array) and isinstance(array[0], np.ndarray | list):
        if len({np.shape(row) for row in array}) > 1:
            raise ValueError(f"the rows of {what} differ in length. Pad them to one length")
        return _numbers(np.array(array.tolist()), what)
    cells = []
    for place, cell in enumerate(array.flat):
        try:
            cells.append(_number(cell))
        except (TypeError, ValueError):
            where = f"column {place % array.shape[1]} of {what}" if array.ndim == 2 else what
            shown = cell.item() if isinstance(cell, np.generic) else cell
            raise TypeError(
                f"expected numeric data, but {where} holds {shown!r:.40}. {_ENCODE}"
            ) from None
    if array.dtype.kind != "O":
        raise TypeError(f"expected numeric data, but {what} holds numbers as text. {_ENCODE}")
    return np.array(cells).reshape(array.shape)


def _number(cell: Any) -> Any:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if type(cell) in (str, bytes):
        raise TypeError
    return cell if isinstance(cell, bool | np.integer) or type(cell) is int else float(cell)
