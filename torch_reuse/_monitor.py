"""Observers of a fit: TensorBoard and the progress bar."""

from __future__ import annotations

import math
import os
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from torch_reuse.framework._result import Progress

_TAGS = {"gap_estimate": "gap", "prox": "lambda"}
_BAR_DELAY_SECONDS = 2.0


@contextmanager
def summary_writer(given: Any) -> Iterator[Any]:
    """The writer that a user means, if any. It is closed only if it was opened here."""
    if given is None or hasattr(given, "add_scalar"):
        yield given
    elif isinstance(given, str | os.PathLike):
        from torch.utils.tensorboard import SummaryWriter  # slow to import

        with SummaryWriter(os.fspath(given)) as writer:
            yield writer
    else:
        raise TypeError(f"writer must be a SummaryWriter or a log directory, got {given!r}")


class TensorBoardLog:
    """Writes each pass's progress."""

    def __init__(self, given: Any, settings: dict[str, Any]) -> None:
        stack = ExitStack()
        self._writer = writer = stack.enter_context(summary_writer(given))
        weakref.finalize(self, stack.close)
        rows = "".join(f"| {name} | `{value!r}` |\n" for name, value in settings.items())
        writer.add_text("torch_reuse/settings", f"| setting | value |\n|---|---|\n{rows}", 0)

    def __call__(self, progress: Progress) -> None:
        for name, value in vars(progress).items():
            if math.isfinite(value):
                self._writer.add_scalar(
                    f"torch_reuse/{_TAGS.get(name, name)}", value, progress.passes
                )
        self._writer.flush()


def path_log(writer: Any, decays: Sequence[float], l1s: Sequence[float]) -> Callable[..., None]:
    """Gives a function that logs values for one penalty, given its index.

    Steps are whole numbers, so a penalty's is 100 times its negated decimal logarithm.
    """
    varied = l1s if len(set(l1s)) > 1 or not any(decays) else decays
    weakest = min((strength for strength in varied if strength > 0), default=1)

    def log(index: int, **values: float) -> None:
        if writer is None:
            return
        step = round(-100 * math.log10(varied[index] or weakest / 10))
        for name, value in values.items():
            writer.add_scalar(f"torch_reuse/path/{name}", value, step)
        writer.flush()

    return log


@contextmanager
def _bar(wanted: bool, **options: Any) -> Iterator[Any]:
    """Shows only if the work lasts, and only on a terminal. Otherwise it may be None."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield None
        return
    from tqdm import tqdm

    with tqdm(delay=_BAR_DELAY_SECONDS, leave=False, **options) as bar:
        yield bar


@contextmanager
def path_bar(name: str, fits: int, wanted: bool = True) -> Iterator[Callable[[], object]]:
    """Gives the function to call when a fit ends."""
    with _bar(wanted, desc=name, unit=" fits", total=fits) as bar:
        yield (lambda: None) if bar is None else bar.update


@contextmanager
def progress_bar(observers: list[Callable[[Progress], None]], wanted: bool) -> Iterator[None]:
    with _bar(wanted, desc="ReuseCatalyst", unit=" passes") as bar:
        if bar is None:
            yield
            return

        def show(progress: Progress) -> None:
            status = f"objective={progress.objective:.8g}, gap={progress.gap_estimate:.1e}"
            bar.set_postfix_str(status, refresh=False)
            bar.update()

        observers.append(show)
        try:
            yield
        finally:
            observers.remove(show)
