"""Solves with a Hessian of sparse and dense columns, by block elimination.

The levels of one category never meet in a row, so their block is diagonal and goes first. The dense
columns are made orthonormal by their root, so that their conditioning is not squared. Cholesky
factors what is left, which is the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_reuse._data.devices import transfer
from torch_reuse._data.matrices.gram import Border
from torch_reuse._solver import tuning
from torch_reuse._solver.steps.krylov import conjugate_gradients


def principal_axes(root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The singular values of unit columns, their axes in rows, and which are more than rounding."""
    _, singular, axes = torch.linalg.svd(root, full_matrices=False)
    return singular, axes, singular >= tuning.NULL_ULPS * torch.finfo(root.dtype).eps


class Bordered:
    """One block of the Hessian: ``root.T @ root`` for the dense columns, its border, and ``l2``."""

    def __init__(self, root: Tensor, border: Border, l2: Tensor) -> None:
        self.border, self.products, self.l2 = border, border.matrix, l2
        self.root = torch.cat([root, l2[border.dense].sqrt().diag()])
        self.squares = (border.diagonal + l2).index_copy(0, border.dense, self.root.square().sum(0))
        self.scale = self.squares.where(self.squares > 0, 1).sqrt()
        self.sparse = torch.ones_like(l2, dtype=torch.bool).index_fill_(0, border.dense, False)
        self.run = border.longest_diagonal_block()
        self._added = self.sparse * (
            l2 + tuning.FLAT * (self.squares == 0) + tuning.NULL_PRODUCTS * self.squares
        )

    @cached_property
    def _firm_root(self) -> Tensor:
        """With a little curvature where there was none, or rounding would make a step endless."""
        scale = self.scale[self.border.dense]
        singular, axes, real = principal_axes(self.root / scale)
        return singular.where(real, tuning.FLAT**0.5)[:, None] * axes * scale

    def multiply(self, vector: Tensor) -> Tensor:
        border, dense = self.border, vector[self.border.dense]
        product = self.products.matmul(vector[None])[:, 0].addmv(border.cross, dense)
        product[border.dense] = vector @ border.cross + self._firm_root @ dense @ self._firm_root
        return product.addcmul_(self._added, vector)

    def explicit(self) -> Tensor:
        dense, out = self.border.dense, self.products.dense(self.l2.dtype).clone()
        columns = self.border.cross.index_copy(0, dense, self._firm_root.T @ self._firm_root)
        out.index_copy_(1, dense, columns).index_copy_(0, dense, columns.T)
        out.diagonal().add_(self._added)
        return out


class Elimination:
    """For the coordinates that are ``free``. Vectors are rows.

    If too many columns are left to factor, it factors the dense ones alone, to precondition
    conjugate gradients.
    """

    def __init__(self, matrix: Bordered, free: Tensor) -> None:
        self._matrix, self._free, border, squares = matrix, free, matrix.border, matrix.squares
        alone = squares == 0
        alone[matrix.run] = True
        self._inverse = (free & matrix.sparse & alone) / squares.where(squares > 0, tuning.FLAT)
        rest = free & matrix.sparse & ~alone
        self._unfactored = rest / matrix.scale**2 if rest.sum() > tuning.MOST_FACTORED else None
        self._rest = rest.nonzero()[: None if self._unfactored is None else 0, 0]

        kept = free[border.dense]
        self._dense = border.dense[kept]
        left = torch.cat([self._rest, self._dense])  # the dense ones' products here are zeros
        self._beside = matrix.products.take_columns(left) if len(self._rest) else None
        scale = matrix.scale[self._dense]
        singular, axes, real = principal_axes(matrix.root[:, kept] / scale)
        self._basis = axes / singular.where(real, 1)[:, None] / scale
        self._cross = real[:, None] * self._basis @ border.cross[:, kept].T
        self._unit = torch.cat([1 / matrix.scale[self._rest], torch.ones_like(scale)])
        complement = partial(self._schur_complement, real.to(scale).diag())
        self._lower, self._jitter = jittered_cholesky(complement, tuning.FLAT)

    def _schur_complement(self, of_dense: Tensor) -> Tensor:
        """Scaled as if each column had unit length before the elimination."""
        matrix, rest, count, inverse = self._matrix, self._rest, len(self._rest), self._inverse
        if self._beside is None:
            out = torch.zeros_like(of_dense)
        else:
            origin = torch.zeros_like(self._unit)
            out = self._beside[matrix.run].gram(inverse[matrix.run], origin, origin.dtype).neg_()
            self._beside[rest].add_to(out[:count])
            out.diagonal()[:count] += matrix.l2[rest]
        if len(of_dense):
            own = torch.cat([self._cross[:, rest], of_dense], 1)
            out[count:] = own - self._pulled(self._cross * inverse)
            out[:count, count:] = out[count:, :count].T
        return out.mul_(self._unit).mul_(self._unit[:, None])

    def _pulled(self, eliminated: Tensor) -> Tensor:
        """The products of the remaining columns with a combination of the eliminated ones."""
        dense = pad(eliminated @ self._cross.T, (len(self._rest), 0))
        return dense if self._beside is None else dense + self._beside.rmatmul(eliminated.T)

    def _extended(self, reduced: Tensor) -> Tensor:
        """All coordinates, if the eliminated ones follow the others."""
        reduced = reduced * self._unit
        rest, dense = reduced.split([len(self._rest), len(self._dense)], 1)
        pull = dense @ self._cross
        if self._beside is not None:
            pull += self._beside.matmul(reduced).T
        out = (-self._inverse * pull).index_copy_(1, self._rest, rest)
        return out.index_copy_(1, self._dense, dense @ self._basis)

    def _factored_solve(self, vector: Tensor) -> Tensor:
        eliminated = self._inverse * vector
        right = torch.cat([vector[self._rest], self._basis @ vector[self._dense]])
        right = (right - self._pulled(eliminated[None])) * self._unit
        reduced = cholesky_solve(self._lower, right)
        reduced += self._jitter * cholesky_solve(self._lower, reduced)  # undoes the jitter
        return eliminated + self._extended(reduced)[0]

    def solve(self, vector: Tensor) -> Tensor:
        if (diagonal := self._unfactored) is None:
            return self._factored_solve(vector)
        return conjugate_gradients(
            lambda direction: self._matrix.multiply(direction) * self._free,
            vector * self._free,
            lambda residual: self._factored_solve(residual).addcmul_(diagonal, residual),
            tuning.NEWTON_CG_STEPS,
            tuning.NEWTON_CG_REDUCTION,
        )[0]

    @cached_property
    def null(self) -> Tensor | None:
        """An orthonormal basis, in columns, of the directions of no curvature.

        It is for columns of unit length, and leaves out the sparse ones that are all zeros. None
        if it is out of reach. Inverse iteration finds it, with more probes until some are spare.
        """
        matrix, count = self._matrix, tuning.NULL_PROBES
        while self._unfactored is None and count * len(matrix.scale) <= tuning.MOST_NULL_VALUES:
            fixed = torch.Generator().manual_seed(0)
            probes = torch.randn(len(self._unit), count, generator=fixed, device="cpu")
            probes = transfer(probes, self._unit.device).to(self._unit)
            for _ in range(3):
                probes = torch.linalg.qr(cholesky_solve(self._lower, probes.T).T).Q
            roots = probes.T @ self._lower
            values, mixtures = torch.linalg.eigh(roots @ roots.T)
            if not len(values):
                return values.new_zeros(len(matrix.scale), 0)
            vectors = self._extended((probes @ mixtures).T) * matrix.scale
            # Dense columns that nearly cancel magnify the rounding of their products with the rest.
            sparse, dense = (
                (vectors * part).norm(dim=1) for part in (matrix.sparse, ~matrix.sparse)
            )
            rounding = sparse * (
                tuning.NULL_PRODUCTS * sparse
                + tuning.NULL_ULPS * torch.finfo(values.dtype).eps * dense
            )
            found = values - self._jitter <= rounding + tuning.NULL_PRODUCTS
            if not found.all() or count >= len(self._unit):
                return torch.linalg.qr(vectors[found].T).Q
            count *= 4
        return None


def jittered_cholesky(
    build: Callable[[], Tensor], jitter: float, relative: bool = False
) -> tuple[Tensor, float]:
    """Of a semi-definite matrix, in its own memory, and the jitter that its diagonal needed.

    That is more than was asked for if rounding calls for it. It may be ``relative`` to each entry.
    """
    while True:
        lower = build().T  # LAPACK's order, which spares a copy
        lower.diagonal().add_(jitter * lower.diagonal() if relative else jitter)
        failed = torch.empty((), dtype=torch.int32, device=lower.device)
        torch.linalg.cholesky_ex(lower, out=(lower, failed))
        if jitter > 1 or not failed:
            return lower, jitter
        jitter *= 100


def cholesky_solve(lower: Tensor, rows: Tensor) -> Tensor:
    """Unlike torch's own, it does not copy the factor."""
    half = torch.linalg.solve_triangular(lower, rows.T, upper=False)
    return torch.linalg.solve_triangular(lower.T, half, upper=True).T
