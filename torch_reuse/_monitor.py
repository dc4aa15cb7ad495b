"""Observers of a fit: TensorBoard and the progress bar."""

from __future__ import annotations

import math
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch_reuse.framework._result import Progress

_TAGS = {"gap_estimate": "gap", "prox": "lambda"}
_BAR_DELAY_SECONDS = 2.0


class TensorBoardLog:
    """Writes each pass's progress. It closes a writer only if it opened that writer itself."""

    def __init__(self, writer: Any, settings: dict[str, Any]) -> None:
        if not (isinstance(writer, str | os.PathLike) or hasattr(writer, "add_scalar")):
            raise TypeError(f"writer must be a SummaryWriter or a log directory, got {writer!r}")
        if not hasattr(writer, "add_scalar"):
            from torch.utils.tensorboard import SummaryWriter  # slow to import

            writer = SummaryWriter(os.fspath(writer))
            weakref.finalize(self, writer.close)
        self._writer = writer
        rows = "".join(f"| {name} | `{value!r}` |\n" for name, value in settings.items())
        writer.add_text("torch_reuse/settings", f"| setting | value |\n|---|---|\n{rows}", 0)

    def __call__(self, progress: Progress) -> None:
        for name, value in vars(progress).items():
            if math.isfinite(value):
                self._writer.add_scalar(
                    f"torch_reuse/{_TAGS.get(name, name)}", value, progress.passes
                )
        self._writer.flush()


@contextmanager
def progress_bar(observers: list[Callable[[Progress], None]], wanted: bool) -> Iterator[None]:
    """Shows a bar if the fit lasts, and only on a terminal."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield
        return
    from tqdm import tqdm

    with tqdm(desc="ReuseCatalyst", unit=" passes", delay=_BAR_DELAY_SECONDS, leave=False) as bar:

        def show(progress: Progress) -> None:
            status = f"objective={progress.objective:.8g}, gap={progress.gap_estimate:.1e}"
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        observers.append(show)
        try:
            yield
        finally:
            observers.remove(show)
