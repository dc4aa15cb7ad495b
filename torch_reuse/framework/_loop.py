"""The Standard, Noisy and Reuse loops, and the two kinds of query they count."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from torch_reuse._docstrings import inherits_docs
from torch_reuse.framework._noise import NoiseHook, apply_noise

Mode = Literal["standard", "noisy", "reuse"]
Sample = TypeVar("Sample")


class Queries:
    """What a solver has asked of its data.

    Attributes:
        full: full-batch queries: passes, or matrix-vector products.
        samples: sample queries, repeats included.

    Examples:
        >>> queries = Queries()
        >>> queries.count_samples(torch.tensor([4, 4, 7]))
        >>> queries
        Queries(full=0, samples=3, distinct=2)
    """

    def __init__(self) -> None:
        self.full = 0
        self.samples = 0
        self._seen = np.empty(0, dtype=np.int64)
        self._unmerged: list[np.ndarray] = []
        self._unmerged_size = 0

    def count_full(self, count: int = 1) -> None:
        """Record ``count`` full-batch queries."""
        self.full += count

    def count_samples(self, keys: Tensor | int) -> None:
        """Record sample queries. ``keys`` are integers that name them, or else their number."""
        if isinstance(keys, int | np.integer):
            self.samples += int(keys)
            return
        keys = torch.as_tensor(keys, device="cpu")
        if keys.numel() and (keys.is_floating_point() or keys.dtype == torch.bool):
            raise TypeError(f"keys must be integers, such as row numbers; got {keys.dtype}")
        self.samples += keys.numel()
        self._unmerged.append(keys.reshape(-1).cpu().numpy().astype(np.int64))
        self._unmerged_size += keys.numel()
        # Merging only when the backlog outgrows the set keeps the total cost near linear.
        if self._unmerged_size > max(len(self._seen), 1 << 16):
            self.keys()

    def keys(self) -> Tensor:
        """The distinct keys recorded so far, sorted."""
        if self._unmerged:
            merged = np.sort(np.concatenate([self._seen, *self._unmerged]))
            self._seen = np.concatenate([merged[:1], merged[1:][merged[1:] != merged[:-1]]])
            self._unmerged, self._unmerged_size = [], 0
        return torch.from_numpy(self._seen)

    @property
    def distinct(self) -> int:
        """How many different keys were queried."""
        return len(self.keys())

    def __repr__(self) -> str:
        return f"Queries(full={self.full}, samples={self.samples}, distinct={self.distinct})"


class Loop(Generic[Sample]):
    """Decides when samples are drawn and whether solutions are perturbed.

    Args:
        sampler: draws one oblivious sample from the CPU generator it is given.
        mode: ``"reuse"`` draws once. ``"noisy"`` draws for every sub-problem; so does
            ``"standard"``, which ignores ``noise``.
        noise: maps a sub-problem's solution to a perturbed one.
        seed: makes the run repeat, and leaves torch's global generator alone. None takes one number
            from that generator.
        queries: the counter that the sampler and the sub-solver report to. By default a new one.

    Attributes:
        current: the sample in use, or None before the first draw.
        generator: the source of samples and noise.

    Examples:
        >>> loop = Loop(lambda generator: torch.randint(100, (5,), generator=generator))
        >>> loop.sample() is loop.sample()
        True
    """

    def __init__(
        self,
        sampler: Callable[[torch.Generator], Sample],
        *,
        mode: Mode = "reuse",
        noise: NoiseHook | None = None,
        seed: int | None = None,
        queries: Queries | None = None,
    ) -> None:
        if mode not in get_args(Mode):
            raise ValueError(f"mode must be one of {get_args(Mode)}, got {mode!r}")
        if not callable(sampler):
            raise TypeError(f"sampler must be a function of a torch.Generator, got {sampler!r}")
        if noise is not None and not callable(noise):
            raise TypeError(f"noise must be a callable such as UniformNoise(1e-6), got {noise!r}")
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        elif not isinstance(seed, numbers.Integral):
            raise TypeError(f"seed must be an integer or None, got {seed!r}")
        self.sampler = sampler
        self.mode = mode
        self.noise = noise
        self.generator = torch.Generator().manual_seed(int(seed))
        self.queries = Queries() if queries is None else queries
        self.current: Sample | None = None

    def sample(self) -> Sample:
        """The sample for the next sub-problem."""
        if self.current is None or self.mode != "reuse":
            self.current = self.sampler(self.generator)
        return self.current

    def perturb(self, solution: Tensor) -> Tensor:
        """A sub-problem's ``solution`` as the outer solver should see it."""
        if self.noise is None or self.mode == "standard":
            return solution
        return apply_noise(self.noise, solution, self.generator)

    def solve(self, sub_solver: Callable[[Sample], Tensor]) -> Tensor:
        """Solve one sub-problem: call ``sub_solver`` on the sample, and perturb what it returns."""
        return self.perturb(sub_solver(self.sample()))


@dataclass(frozen=True)
class OuterResult:
    """The outcome of ``run_outer``.

    Attributes:
        output: the last iterate, or the weighted mean.
        steps: the sub-problems that were solved.
        converged: whether ``stop`` ended the run.
        queries: what the callbacks reported.

    Examples:
        >>> run_outer(torch.ones(1), lambda u, _: u / 2, lambda _: 0, steps=3)
        OuterResult(output=tensor([0.1250]), steps=3, converged=False, queries=...)
    """

    output: Tensor
    steps: int
    converged: bool
    queries: Queries


@inherits_docs(Loop)
def run_outer(
    start: Tensor,
    sub_solver: Callable[[Tensor, Sample], Tensor],
    sampler: Callable[[torch.Generator], Sample],
    *,
    steps: int,
    post_process: Callable[[Tensor, Tensor], Tensor] | None = None,
    weights: Sequence[float] | Tensor | None = None,
    stop: Callable[[Tensor], bool] | None = None,
    mode: Mode = "reuse",
    noise: NoiseHook | None = None,
    seed: int | None = None,
    queries: Queries | None = None,
) -> OuterResult:
    """Run the meta-algorithm: ``u = post_process(u, noise(sub_solver(u, sample)))``, repeated.

    Args:
        start: the first iterate.
        sub_solver: solves the sub-problem that an iterate defines, given a sample.
        steps: the largest number of sub-problems.
        post_process: makes the next iterate from the last one and the solution. By default the
            solution is the next iterate.
        weights: one non-negative weight a step. The output is the weighted mean of the iterates
            that were reached; by default it is the last one.
        stop: ends the run when it returns True for the output so far.

    Examples:
        >>> values = torch.arange(100.0)
        >>> def sampler(generator):
        ...     return values[torch.randint(100, (10,), generator=generator)]
        >>> def sub_solver(u, sample):  # the exact gradient, over the sample's curvature
        ...     return u - (values**2 * (u - 3)).mean() / (2 * (sample**2).mean())
        >>> run_outer(torch.zeros(1), sub_solver, sampler, steps=50, seed=0).output
        tensor([3.0000])
    """
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise ValueError(f"steps must be a whole number, at least 1; got {steps!r}")
    shares = None if weights is None else [float(weight) for weight in weights]
    if shares is not None and not (
        len(shares) == steps and min(shares) >= 0 and 0 < sum(shares) < math.inf
    ):
        raise ValueError(f"weights must be {steps} finite non-negative numbers, not all zero")
    loop = Loop(sampler, mode=mode, noise=noise, seed=seed, queries=queries)
    if not isinstance(start, Tensor):
        raise TypeError(f"start must be a tensor, got {type(start).__name__}")
    iterate = output = start
    total = 0.0
    for step in range(steps):
        # The copies let callbacks work in place without spoiling the start or the mean.
        solution = loop.perturb(_tensor("sub_solver", sub_solver(iterate.clone(), loop.sample())))
        if post_process is None:
            iterate = solution
        else:
            iterate = _tensor("post_process", post_process(iterate.clone(), solution))
        if shares is None or total == 0:
            output = iterate
        else:
            output = output + shares[step] / (total + shares[step]) * (iterate - output)
        total += 0.0 if shares is None else shares[step]
        if stop is not None and stop(output):
            return OuterResult(output, step + 1, True, loop.queries)
    return OuterResult(output, steps, False, loop.queries)


def _tensor(callback: str, returned: object) -> Tensor:
    if not isinstance(returned, Tensor):
        raise TypeError(f"{callback} must return a tensor; it returned {type(returned).__name__}")
    return returned
