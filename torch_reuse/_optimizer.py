"""``ReuseCatalyst``: the contract of ``torch.optim`` around a fit."""

from __future__ import annotations

import copy
import os
import warnings
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_reuse._checks import check_count, check_number, check_strength
from torch_reuse._compat import upgrade_checkpoint
from torch_reuse._fit.checkpoint import FORMAT_VERSION
from torch_reuse._fit.fit import Fit
from torch_reuse._fit.mistakes import explaining_mistakes
from torch_reuse._fit.penalties import column_options, plain
from torch_reuse._fit.report import warn_unless_converged
from torch_reuse._fit.sampler import Sampling
from torch_reuse._fit.settings import PaperSettings, Settings
from torch_reuse._monitor import TensorBoardLog, progress_bar
from torch_reuse._solver.choice import Acceleration
from torch_reuse._training_loop.run import Arguments, Run
from torch_reuse.framework import Mode, NoiseHook
from torch_reuse.framework._result import Result

_KEY = "torch_reuse_rank_"


class ReuseCatalyst(torch.optim.Optimizer):
    """Minimises ``criterion(model(X), Y)`` plus a penalty over all the loader's rows, exactly.

    Call :meth:`solve`, or use it in an ordinary training loop, where each epoch is one pass and
    the parameters move at its last :meth:`step`. There is no learning rate.

    Args:
        model: the model. Its output is one tensor, or holds one under ``logits``.
        loader: a ``DataLoader``, a dataset, or any collection of batches.
        criterion: a loss module or function that averages or sums over rows.
        params: parameters or parameter groups; by default all that are trainable. Groups may set
            ``weight_decay``, ``decay_bias``, ``l1`` and the other options of the penalty.
        weight_decay: adds ``weight_decay / 2 * |p|^2`` for every parameter. A linear head whose
            outputs are separate problems also takes one for each output, here and as ``l1``.
        decay_bias: False leaves biases out of weight decay.
        l1: adds ``l1 * |p|_1`` for every parameter but biases.
        cache_size: how many rows to cache on the parameters' device; by default at most a tenth
            of long data, but more for a small softmax under L1.
        tol: the gap to the optimum at which to stop, relative to the bias-only model's.
        mode: ``"reuse"`` draws the cache once. ``"standard"`` and ``"noisy"`` draw it for every
            sub-problem, and ``"standard"`` ignores ``noise``.
        sampling: ``"uniform"``, ``"smoothness"`` or ``"sqrt_smoothness"``.
        noise: maps each sub-problem's solution, a flat tensor, to a perturbed one.
        writer: a TensorBoard ``SummaryWriter``, or a log directory.
        seed: seeds the optimizer's own generator.
        unpack: maps a batch to ``(inputs, targets)`` or a :class:`Batch`.
        acceleration: ``"quasi_newton"`` or ``"momentum"`` between sub-problems.
        inner_steps: a fixed number of mini-batch SVRG steps a sub-problem. By default the solver
            takes as many inner steps as pay.
        distributed: by default, all ranks share the fit if ``torch.distributed`` is initialised.
            False fits on this rank alone; a process group fits on that group.
        certify: True makes ``converged`` require ``gap_bound <= tol``. By default the gap is
            certified when that is cheap or its estimate is in doubt; with False, only in doubt.
        feature_store: a frozen backbone runs once, and features that do not fit in memory go to a
            temporary file. This names the file's folder; False runs the backbone in every pass.
        resident_bytes: the most bytes of rows that :meth:`solve` keeps on a CUDA device between
            passes. By default as many as safely fit; 0 keeps none. The result is the same.
        penalty_factor: multiplies ``weight_decay`` and ``l1``, for each column of the weights.
        positive, lower_bounds, upper_bounds: keep the weights, but not the biases, within bounds.
            Each is one value, or one for each column.
        groups: a label for each column, or lists of columns. ``l1`` then multiplies the Euclidean
            norm of each group's weights.
        standardize: penalise each weight of a linear head as if its column had unit variance. The
            model stays in the columns' own units.
    """

    _paper: PaperSettings | None = None

    @explaining_mistakes
    def __init__(
        self,
        model: nn.Module,
        loader: Iterable[Any] | torch.utils.data.Dataset,
        criterion: Callable[..., Tensor],
        *,
        params: Iterable[Tensor] | Iterable[dict[str, Any]] | None = None,
        weight_decay: Any = 0.0,
        decay_bias: bool = True,
        l1: Any = 0.0,
        cache_size: int | None = None,
        tol: float = 1e-6,
        mode: Mode = "reuse",
        sampling: Sampling = "uniform",
        noise: NoiseHook | None = None,
        writer: Any | str | os.PathLike | None = None,
        seed: int | None = None,
        unpack: Callable[[Any], Any] | None = None,
        acceleration: Acceleration = "quasi_newton",
        inner_steps: int | None = None,
        distributed: Any = None,
        certify: bool | None = None,
        feature_store: bool | str | os.PathLike = True,
        resident_bytes: float | None = None,
        penalty_factor: Any = None,
        positive: Any = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        groups: Any = None,
        standardize: bool = False,
    ) -> None:
        settings = Settings(
            tol,
            cache_size,
            mode,
            sampling,
            noise,
            seed,
            acceleration,
            inner_steps,
            self._paper,
            certify=certify,
            feature_store=feature_store,
            standardize=standardize,
            resident_bytes=resident_bytes,
        )
        penalties = {
            "weight_decay": check_strength("weight_decay", weight_decay),
            "decay_bias": bool(decay_bias),
            "l1": check_strength("l1", l1),
            **column_options(penalty_factor, positive, lower_bounds, upper_bounds, groups),
        }
        # lr and momentum have no effect. They are there for schedulers and loggers to find.
        defaults = {**penalties, "lr": 1.0, "momentum": 0.0}
        super().__init__(model.parameters() if params is None else params, defaults)
        self._build(Arguments(model, loader, criterion, settings, unpack, distributed))
        if writer is not None and self._fit.ranks.leads:
            shown = {"criterion": criterion, **penalties, **vars(settings)}
            self._fit.observers.append(TensorBoardLog(writer, shown))

    @classmethod
    def paper(
        cls,
        model: nn.Module,
        loader: Iterable[Any] | torch.utils.data.Dataset,
        criterion: Callable[..., Tensor],
        *,
        weight_decay: float,
        prox: float | None = None,
        smoothness: float | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> ReuseCatalyst:
        """The paper's APP-SVRG-Reuse. It needs far more passes than the default.

        Args:
            weight_decay: the strong convexity μ.
            prox: λ, at least ``weight_decay``. If omitted, it follows from ``cache_size``, or
                both from the data.
            smoothness: a bound on the loss's second derivative in the model's output. If none is
                given or known, a guess is corrected by backtracking.
            batch_size: rows in each SVRG step. By default one where the CPU compiles the steps,
                and elsewhere the most that need no more arithmetic.
            options: as for the constructor. ``cache_size`` is the length of the index sequence,
                by default 8 L / λ. ``noise`` is by default uniform, as wide as ``tol`` allows.
        """
        decay = check_number("weight_decay", weight_decay, positive=True)
        if prox is not None and check_number("prox", prox) < decay:
            raise ValueError(f"prox must be at least weight_decay ({decay}); got {prox}")
        for name in options.keys() & {"acceleration", "inner_steps"}:
            raise TypeError(f"the paper's form fixes {name}; leave it out")
        optimizer = cls.__new__(cls)
        optimizer._paper = PaperSettings(prox, smoothness, batch_size)
        cls.__init__(optimizer, model, loader, criterion, weight_decay=decay, **options)
        return optimizer

    def _build(self, arguments: Arguments, saved: dict[str, Any] | None = None) -> None:
        owner = weakref.proxy(self)  # no cycle, so the cache and the hooks go with the optimizer
        self._run = Run(arguments, lambda: owner.param_groups, saved)

    @property
    def _fit(self) -> Fit:
        return self._run.fit

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and param_group.get("lr", 1.0) != 1.0:
            warnings.warn(
                "ReuseCatalyst has no learning rate, so this group's lr has no effect. To keep "
                "parameters fixed, set requires_grad=False.",
                stacklevel=2,
            )
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        group.update(plain(group))
        for name in ("weight_decay", "l1"):  # a checkpoint cannot hold an array
            group[name] = (
                check_strength(name, group[name])
                if getattr(group[name], "ndim", 0)
                else group[name]
            )

    @property
    def converged(self) -> bool:
        """Whether the parameters now in the model are within ``tol`` of the optimum."""
        return self.result.converged

    @property
    def result(self) -> Result:
        """The state of the fit, as :meth:`solve` would report it."""
        return self._run.result()

    def solve(self, max_passes: int = 1000) -> Result:
        """Make passes until the fit ends, or ``max_passes`` more have been made.

        Warns with a :class:`ConvergenceWarning` unless it converged. Whatever ends it, Ctrl-C
        included, the model is left with the best parameters so far, and it can be called again.
        """
        check_count("max_passes", max_passes)
        with progress_bar(self._fit.observers, self._fit.ranks.leads):
            result = self._run.solve(max_passes)
        warn_unless_converged(result)
        return result

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Count the batches backpropagated since the last step. The epoch's last step moves."""
        return self._run.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._run.recorder.attach()
        super().zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        """A snapshot that holds no rows of data and loads under ``weights_only=True``."""
        # torch.distributed.checkpoint keeps only the state of trained parameters, keeps one rank's
        # value of each key, and takes dicts and lists apart, but not tuples.
        trained = self._fit.parameters.trained() or self.param_groups[0]["params"]
        self.state.clear()
        self.state.update({parameter: {} for parameter in trained})
        self.state[trained[0]][f"{_KEY}{self._fit.ranks.rank}"] = (self._run.save(),)
        try:
            return {**super().state_dict(), "format_version": FORMAT_VERSION}
        finally:
            self.state.clear()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`. Load the model's own state as well."""
        entries = (item for state in state_dict.get("state", {}).values() for item in state.items())
        saved = next((value[0] for key, value in entries if str(key).startswith(_KEY)), None)
        self._run.check(saved, state_dict.get("format_version", FORMAT_VERSION))
        assert saved is not None
        # The base class would cast indices and float64 state to the parameters' dtype.
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        self._run.load(upgrade_checkpoint(saved))

    def __getstate__(self) -> dict[str, Any]:
        run = {"arguments": self._run.arguments, "saved": self._run.save()}
        return {**super().__getstate__(), "run": run}

    def __setstate__(self, state: dict[str, Any]) -> None:
        run = state.get("run")  # load_state_dict comes here too, with the groups alone
        super().__setstate__({name: value for name, value in state.items() if name != "run"})
        if run is not None:
            self._build(run["arguments"], upgrade_checkpoint(run["saved"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> ReuseCatalyst:
        """The copy has its own model, and shares the data."""
        for shared in (self._run.arguments.loader, self._run.arguments.distributed):
            memo.setdefault(id(shared), shared)
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin
