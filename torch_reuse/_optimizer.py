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

    Call ``solve()``, or use it in an ordinary training loop, where each epoch is one pass and the
    parameters move at its last ``step()``. There is no learning rate. The rows count as one batch,
    so with ``reduction="sum"`` the penalty is weighed against the sum over all of them. NaN,
    infinity or a target outside the loss's domain raises a ``ValueError`` that names the row and
    the column, and the model stays as it was.

    ``Result.solver`` names the solver that ran. Setting any of ``cache_size``, ``mode``,
    ``sampling``, ``noise``, ``acceleration`` and ``inner_steps`` makes APP begin the fit.

    Args:
        model: any module whose output is one tensor, or holds one under ``logits``. The trained
            parameters are all float32 or all float64, on one device.
        loader: a ``DataLoader``, a dataset, or any collection of batches. A batch is ``(inputs,
            targets)``, perhaps followed by weights and offsets, or a ``Batch`` or a dict. Targets
            of shape (n,) fit outputs of shape (n, 1), in any numeric dtype.
        criterion: a loss module or function that averages or sums over rows, and has a continuous
            gradient.
        params: parameters or parameter groups, as in ``torch.optim``; by default all that are
            trainable. Groups may set the options from ``weight_decay`` to ``groups``.
        weight_decay: adds ``weight_decay / 2 * |p|^2`` for every parameter, as SGD does. A linear
            head whose outputs are separate problems also takes one an output, here and as ``l1``.
        decay_bias: False leaves biases out of weight decay, as scikit-learn does. No other penalty
            or bound touches them.
        l1: adds ``l1 * |p|_1`` for every parameter but biases. Unused weights are exactly 0.
        penalty_factor: multiplies the weight decay and the L1 penalty; 0 leaves a column free. This
            and the next three take one value, or one for each column of the weight.
        positive: True is a lower bound of 0 on the weights.
        lower_bounds: on the weights. Use minus infinity for a column without one.
        upper_bounds: on the weights. Use infinity for a column without one.
        groups: a label for each column, or lists of columns; a column in no list is a group of its
            own. The L1 strength then multiplies the Euclidean norm of each group's weights over all
            outputs, times the group's mean ``penalty_factor`` and not the root of its size. It
            cannot be combined with bounds, ``positive`` or ``standardize``.
        standardize: penalise each weight of a linear head as if its column had unit variance under
            the rows' weights. ``penalty_factor`` applies on top, and a constant column is left as
            it is. The model and its bounds stay in the columns' own units. Nothing is centred, so
            this equals a fit after ``StandardScaler`` only if there is an unpenalised bias. Other
            models refuse it.
        tol: the gap to the optimum at which to stop, as a share of the bias-only model's gap. The
            error in the weights goes as its square root.
        certify: True makes ``converged`` require ``gap_bound <= tol``, and refuses a fit that has
            no bound. By default the gap is certified when that is cheap or its estimate is in
            doubt; with False, only in doubt.
        cache_size: how many rows to cache on the parameters' device; a size that does not fit is
            refused. For n rows of d columns the default is n/10, up to max(8192, 100 d), once n is
            at least max(4000, 50 d). Shorter data is cached whole up to 2^24 values. Between the
            two it is the larger of n/10 and 5 d, or of n/10 and 2,048 beyond 2,048 columns. A small
            softmax under L1 caches up to 100 rows a parameter, and the solver ``"coordinate"`` all
            rows. The default takes at most 256 MiB, half that on the CPU for arrays on disk, and
            at most 4,096 rows if more than a linear head is trained. With weak weight decay and
            under about ten cached rows a column, a larger cache saves passes.
        feature_store: a frozen backbone runs once, and features that outgrow memory go to a
            temporary file. This names the file's folder, and True is the system's temporary one.
            False runs the backbone in every pass.
        resident_bytes: the most bytes of rows to keep on a CUDA device between passes. By default
            as many as safely fit; 0 keeps none. The result is the same.
        unpack: maps whatever the loader yields to ``(inputs, targets)`` or a ``Batch``.
        distributed: by default, all ranks share the fit if ``torch.distributed`` is initialised.
            False fits on this rank alone; a process group fits on that group.
        writer: a TensorBoard ``SummaryWriter``, or a log directory. Each pass logs ``objective``,
            ``gradient_norm``, ``gap``, ``passes``, ``rows_sampled``, ``lambda`` and ``seconds``
            under ``torch_reuse/``. The options are logged once, as ``torch_reuse/settings``.
        seed: makes the fit repeat exactly, and leaves torch's global generator alone. None takes
            one number from that generator.
        mode: ``"reuse"`` draws the cache once. ``"standard"`` and ``"noisy"`` draw it for every
            sub-problem, and ``"standard"`` ignores ``noise``.
        sampling: ``"uniform"``; or ``"smoothness"`` or ``"sqrt_smoothness"``, which draw rows in
            proportion to their squared norm or their norm.
        noise: maps each sub-problem's solution, one flat float64 tensor, to a perturbed one.
        acceleration: ``"quasi_newton"`` or ``"momentum"`` between sub-problems. The latter has no
            effect with ``l1`` or bounds.
        inner_steps: a fixed number of mini-batch SVRG steps a sub-problem. By default the solver
            takes as many inner steps as pay.

    Examples:
        >>> X = torch.randn(500, 4)
        >>> data, model = ArrayDataset(X, X[:, :3].argmax(1)), nn.Linear(4, 3)
        >>> optimizer = ReuseCatalyst(model, data, nn.CrossEntropyLoss(), weight_decay=1e-2)
        >>> optimizer.solve().converged
        True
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
        """The paper's APP-SVRG-Reuse, in one process. It needs far more passes than the default.

        Args:
            model: as for the constructor.
            loader: as for the constructor. Centre the columns, and scale them to about 1.
            criterion: as for the constructor.
            weight_decay: the strong convexity μ, which must be positive.
            prox: λ, at least ``weight_decay``. If omitted, it follows from ``cache_size``, or both
                from the data.
            smoothness: a bound on the loss's second derivative in the model's output. If none is
                given or known, a guess is corrected by backtracking.
            batch_size: rows in each SVRG step. By default one where the CPU compiles the steps, and
                elsewhere the most that need no more arithmetic.
            **options: the constructor's, but for ``acceleration`` and ``inner_steps``.
                ``cache_size`` is the length of the index sequence, by default 8 L / λ. ``noise`` is
                by default uniform, as wide as ``tol`` allows.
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
        """Train the parameters of ``param_group`` too, under its own options of the penalty."""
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
        """The state of the fit, as ``solve()`` would report it."""
        return self._run.result()

    def solve(self, max_passes: int = 1000) -> Result:
        """Make passes until the fit ends, or ``max_passes`` more have been made.

        Set-up and resuming are never cut short. Warns with a ``ConvergenceWarning`` unless it
        converged. Whatever ends it, Ctrl-C included, the model is left with the best parameters so
        far, and it can be called again. A terminal shows a progress bar after two seconds.
        """
        check_count("max_passes", max_passes)
        with progress_bar(self._fit.observers, self._fit.ranks.leads):
            result = self._run.solve(max_passes)
        warn_unless_converged(result)
        return result

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Count the batches backpropagated since the last step. The epoch's last step moves.

        A ``closure`` is called first, and its loss is returned.
        """
        return self._run.step(closure)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients. ``set_to_none`` is as in ``torch.optim``."""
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
        """Continue from a ``state_dict``. Load the model's own state as well."""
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
