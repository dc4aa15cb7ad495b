"""Measures how far a point is from the optimum, by going on from it with Newton-CG in float64.

It shares no code with the library. Every step lowers the exact objective, so a gap that it reports
is never too high.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.special import expit, log_softmax

_FACTORING, _PRODUCTS = 2e9, 2e9  # operations for one preconditioner, and for one solve


class Reference:
    """A point has a column for each output: its weights, then its bias.

    The options are the optimizer's. ``far`` lists the (row, column) of far-out cells.
    """

    def __init__(self, X, y, weight, loss, outputs, far=(), **options):
        (n, d), self.loss, self.far = X.shape, loss, far
        ones, self.sparse = np.ones((n, 1)), sp.issparse(X)
        self.A = sp.hstack([X, ones], format="csr") if self.sparse else np.c_[X, ones]
        self.squares = self.A.power(2) if self.sparse else self.A**2
        self.y = y[:, None] == np.arange(outputs) if loss == "softmax" else np.float64(y)
        weight = ones if weight is None else np.float64(weight)[:, None]
        self.share = weight / weight.sum() / (1 if loss == "softmax" else outputs)

        def by_column(value, of_bias):
            return np.r_[np.full(d, float(value)), of_bias][:, None]

        l2 = options.get("weight_decay", 0)
        self.l2 = by_column(l2, l2 * options.get("decay_bias", True))
        self.l1 = by_column(options.get("l1", 0), 0)
        self.lower = by_column(options.get("lower_bounds", -np.inf), -np.inf)
        self.upper = by_column(options.get("upper_bounds", np.inf), np.inf)
        self.groups = np.r_[options["groups"], d] if "groups" in options else None
        self.independent = loss != "softmax" and self.groups is None

    def _by_group(self, values):
        """For each entry, the sum over its group."""
        if self.groups is None:
            return values
        return np.bincount(self.groups, values.sum(1))[self.groups, None]

    def _by_part(self, values):
        """Sums over each part of the problem that is independent of the others."""
        return values.sum(0) if self.independent else values.sum().reshape(1)

    def _losses(self, z):
        if self.loss == "softmax":
            return -log_softmax(z, axis=1) * self.y
        if self.loss == "logistic":
            return np.logaddexp(0, (1 - 2 * self.y) * z)
        return (z - self.y) ** 2 if self.loss == "squared" else np.exp(z) - self.y * z

    def _derivatives(self, z):
        """The residuals, the diagonal curvatures, and a softmax's probabilities."""
        if self.loss == "softmax":
            log_p = log_softmax(z, axis=1)
            p, rest = np.exp(log_p), -np.expm1(log_p)
            return np.where(self.y, -rest, p), p * rest, p
        if self.loss == "logistic":
            p, rest = expit(z), expit(-z)
            return np.where(self.y, -rest, p), p * rest, None
        if self.loss == "squared":
            return 2 * (z - self.y), np.full_like(z, 2), None
        return np.exp(z) - self.y, np.exp(z), None

    def value(self, point):
        norms = np.sqrt(self._by_group(point**2))
        penalty = point**2 * (self.l2 / 2 + self.l1 / np.where(norms > 0, norms, 1))
        return self._by_part(self.share * self._losses(self.A @ point)) + self._by_part(penalty)

    def _slope(self, point, residual):
        """The least subgradient, and the entries that are free to move."""
        gradient = self.A.T @ residual + self.l2 * point
        norms, pull = (np.sqrt(self._by_group(part**2)) for part in (point, gradient))
        at_kink = gradient * np.maximum(0, 1 - self.l1 / np.maximum(pull, 1e-300))
        slope = np.where(norms > 0, gradient + self.l1 * point / np.maximum(norms, 1e-300), at_kink)
        held = np.where(slope > 0, point <= self.lower, point >= self.upper)
        free = ~held & ((norms > 0) | (slope != 0) | (self.l1 == 0))
        return slope * free, free

    def _preconditioner(self, h, extra, free):
        """A factored block for each output, or else the diagonal for centred columns."""
        (n, d), outputs = self.A.shape, h.shape[1]
        gram = 30 * self.A.nnz**2 / n if self.sparse else n * d * d
        if outputs * (gram + d**3 / 3 + 1e7) > _FACTORING:
            total = h.sum(0) + extra[-1]
            mean = self.A.T @ h / total * free
            squares, mean[-1] = self.squares.T @ h, 0
            diagonal = np.maximum(squares - total * mean**2, 0) + extra

            def solve(right):
                step = (right - mean * right[-1]) / diagonal * free
                step[-1] -= (mean * step).sum(0)
                return step

            return solve
        factors = []
        for k in range(outputs):
            roots = np.sqrt(h[:, [k]])
            rows = self.A.multiply(roots).tocsr() if self.sparse else self.A * roots
            block = (rows.T @ rows).toarray() if self.sparse else rows.T @ rows
            block += np.diag(extra[:, k])
            factors.append(scipy.linalg.cho_factor(block[np.ix_(free[:, k], free[:, k])]))

        def solve(right):
            step = np.zeros_like(right)
            for k, factor in enumerate(factors):
                kept = free[:, k]
                step[kept, k] = scipy.linalg.cho_solve(factor, right[kept, k], check_finite=False)
            return step

        return solve

    def _newton(self, point, derivatives, negligible):
        r, h, p = derivatives
        (slope, free), h = self._slope(point, self.share * r), self.share * h
        norms = np.sqrt(self._by_group(point**2))
        norms = np.where(norms > 0, norms, np.inf)
        bend, unit = self.l1 / norms * (self.groups is not None), point / norms
        # Along collinear columns, rounding would otherwise grow into a step, and pass for a gain.
        decay = self.l2 + 1e-11 * (self.squares.T @ h) + 1e-100

        def multiply(v):
            move = self.A @ v
            bent = h * move if p is None else self.share * p * (move - (p * move).sum(1)[:, None])
            across = v - unit * self._by_group(unit * v)
            return (self.A.T @ bent + decay * v + bend * across) * free

        solve = self._preconditioner(h, decay + bend, free)
        step, residual, direction, size, gains = 0 * point, -slope, 0, np.inf, []
        stored = 5 * self.A.nnz if self.sparse else self.A.size
        for _ in range(int(np.clip(_PRODUCTS / (stored * (3 + h.shape[1])), 50, 500))):
            solved = solve(residual)
            before, size = size, self._by_part(residual * solved)
            if (size <= 1e-6 * negligible).all():
                break
            direction = solved + np.nan_to_num(size / before, posinf=0) * direction
            product = multiply(direction)
            curvature = self._by_part(direction * product)
            length = np.where(curvature > 0, size / curvature, 0)
            step, residual = step + length * direction, residual - length * product
            gains.append(length * size / 2)
            lately = sum(gains[-5 - len(gains) // 4 :])
            if len(gains) > 5 and (lately <= np.maximum(negligible, 1e-3 * sum(gains))).all():
                break
        # An entry on a kink may only leave it downhill.
        return step * ((step * slope < 0) | np.isfinite(norms) | (self.l1 == 0))

    def _release(self, point, derivatives):
        """A step down the tails of the far-out rows, whose curvature hides it from Newton's."""
        r, h = (self.share * part for part in derivatives[:2])
        rows, step = [row for row, _ in self.far], np.zeros_like(point)
        downhill = np.where(self.y[rows], 1, -1)
        r[rows] = h[rows] = 0
        by_column = -self._slope(point, r)[0] / (self.squares.T @ h + self.l2 + 1e-300)
        for (row, j), side in zip(self.far, downhill, strict=True):
            step[j] = by_column[j] * (by_column[j] * self.A[row, j] * side > 0)
        return step

    def _search(self, point, value, step, negligible):
        """Each part's best of ever shorter steps."""
        best, least = point, value
        for length in 0.25 ** np.arange(12):
            trial = np.clip(point + length * step, self.lower, self.upper)
            trial = np.where((self._by_group(trial * point) < 0) & (self.l1 > 0), 0, trial)
            found = self.value(trial)
            best, least = np.where(found < least, trial, best), np.fmin(found, least)
            if ((least < value) | (found <= value + negligible)).all():
                break
        return best, least

    def bias_only(self, outputs):
        share, y, decay = self.share[:, 0], self.y, self.l2[-1, 0]
        mass, mean = share.sum(), share @ y / share.sum()
        # For a constant predictor the rows reduce to one, whose target is their mean.
        point = np.zeros((len(self.l2), outputs))
        for _ in range(200):
            b = point[-1]
            if self.loss == "softmax":
                fitted = np.exp(log_softmax(b))
                hessian = np.diag(fitted) - np.outer(fitted, fitted) + 1e-13 * np.eye(outputs)
            else:
                fitted = {"squared": 2 * b - mean, "logistic": expit(b)}.get(self.loss, np.exp(b))
                second = {"squared": 2 + 0 * b, "logistic": fitted * (1 - fitted)}
                hessian = np.diag(second.get(self.loss, fitted))
            gradient = mass * (fitted - mean) + decay * b
            step = np.linalg.solve(mass * hessian + decay * np.eye(outputs), gradient)
            point[-1] -= step / max(1, abs(step).max())
            if gradient @ step < 1e-16:
                break
        return self.value(point)

    @np.errstate(all="ignore")
    def gaps(self, point, tol, rounds=12):
        """For each independent part: the point's excess, and that of the bias-only model."""
        start = value = self.value(point)
        baseline, rounding = self.bias_only(point.shape[1]), 1e-12 * abs(start)
        for _ in range(rounds):
            before = value
            negligible = np.maximum(3e-3 * tol * abs(baseline - value), rounding)
            if self.far and self.loss != "squared":
                step = self._release(point, self._derivatives(self.A @ point))
                point, value = self._search(point, value, step, negligible)
            step = self._newton(point, self._derivatives(self.A @ point), negligible)
            point, value = self._search(point, value, step, negligible)
            if (before - value <= np.maximum(3 * negligible, 0.01 * (start - value))).all():
                break
        return np.maximum(start - value - rounding, 0), np.maximum(baseline - value, 0)
