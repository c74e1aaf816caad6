"""The default's step 5 and its tests as docs/method.rst gives them, from one voxel's series.

It takes the family of templates and the results of steps 2 to 4 from the package, and no code.
A subject is a tuple (y, Z): the series and the T x LC design, whitened and free of nuisance.
"""

import numpy as np
from numpy.linalg import inv, pinv
from scipy import linalg, stats

from .dense import off

SPREADS = {"broad": [(1.0, 0.15), (0.7, 0.02)], "vascular": [(0.8, 0.1), (0.2, 0)]}


def excess(mean_squares, n):
    x = np.maximum(mean_squares, 1)
    return n / 2 * (x - np.log(x))


def isolated(z, condition, size, n_nuisance):
    columns = np.arange(z.shape[1]).reshape(-1, size)
    others = z[:, np.delete(columns, condition, axis=0)[:, :n_nuisance].ravel()]
    return z[:, columns[condition]] - others @ pinv(others) @ z[:, columns[condition]]


def own_log_likelihood(subjects, condition, shapes):
    n, size = len(subjects), shapes.shape[1]
    pairs = [(y, isolated(z, condition, size, 7)) for y, z in subjects]
    explained = sum((y @ x @ shapes.T) ** 2 / np.sum((x @ shapes.T) ** 2, 0) for y, x in pairs)
    total = sum(y @ x @ pinv(x) @ y for y, x in pairs)
    return excess(explained / n / max((total - explained.max()) / (n * (size - 1)), 1), n)


def common_log_likelihood(subjects, designs, shapes):
    """``designs`` are the subjects' Z at the parcel's noise level."""
    size = shapes.shape[1]
    count = designs[0].shape[1] // size

    def kept(k, n_nuisance):
        pairs = ((isolated(z, k, size, n_nuisance)[:, 0], z[:, k * size]) for z in designs)
        return np.mean([left @ left / (whole @ whole) for left, whole in pairs])

    lost = 1 - np.mean([kept(k, 7) / kept(k, 1) for k in range(count)])
    balance = np.diag(
        sum(np.sum(z.reshape(-1, count, size) ** 2, (0, 2)) for z in designs) ** -0.5
    )
    found = []
    for shape in shapes:
        along = [(y, z @ np.kron(balance, shape[:, None])) for y, z in subjects]
        squares = [(inv(linalg.sqrtm(x.T @ x)) @ x.T @ y) ** 2 for y, x in along]
        found.append(excess(np.mean(squares, axis=0), len(subjects)).sum())
    return lost * np.array(found)


def posteriors(subjects, designs, family, lags):
    """(L, S) over the templates."""
    size, allowed, shapes = family.shapes.shape[1], family.prior > 0, family.shapes
    count = designs[0].shape[1] // size

    def likelihood(logs):
        whole = np.zeros(len(allowed))
        whole[allowed] = np.exp(logs - logs.max())
        return whole

    own = [likelihood(own_log_likelihood(subjects, k, shapes[allowed])) for k in range(count)]
    blocks = [np.vstack(designs)[:, k * size : (k + 1) * size] for k in range(count)]
    seen = np.array([np.sum((x @ shapes.T) ** 2, axis=0) for x in blocks])
    prior = family.prior * np.minimum(seen / seen[:, [family.canonical]], 1).mean(axis=0)
    prior /= prior.sum()
    apart = lags[:, None] - lags
    near = np.exp(-((apart / 0.4) ** 2) / 2) + 0.5 * np.exp(-((apart / 1.5) ** 2) / 2)
    near = np.kron(np.eye(len(shapes) // len(lags)), near / near.sum(axis=1, keepdims=True))
    given_common = (1 - 1e-5) * near + 1e-5 * prior
    common = prior * likelihood(common_log_likelihood(subjects, designs, shapes[allowed]))

    grams = [sum((x := isolated(z, k, size, 7)).T @ x for z in designs) for k in range(count)]
    directions = shapes @ linalg.sqrtm(sum(gram / np.trace(gram) for gram in grams))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = []
    for k in range(count):
        others = np.prod([given_common @ own[m] for m in range(count) if m != k], axis=0)
        posterior = (common * others) @ given_common * own[k]
        centre = posterior @ directions
        posterior *= np.clip(directions @ centre / np.linalg.norm(centre) / 0.6, 0, 1)
        found.append(posterior / posterior.sum())
    return np.array(found)


class Fit:
    """``curves(times, derivative)`` gives the C curves' values; ``weights`` are step 5's w.

    Each condition's own departure is fitted in its first ``kept`` curves.
    """

    def __init__(self, subjects, designs, weights, family, probabilities, curves, shapes, kept=12):
        self.curves, self.n = curves, len(subjects)
        grid, size = np.arange(0, 30.01, 0.25), family.shapes.shape[1]
        h = probabilities @ family.shapes
        self.h = h = h / (h @ curves(grid).T).max(axis=1, keepdims=True)
        self.template_peaks = grid[(h @ curves(grid).T).argmax(axis=1)]
        along = linalg.block_diag(*h[:, :, None])
        self.a = np.array([pinv(z @ along) @ y for y, z in subjects])
        triples = [(w, y, z) for w, (y, z) in zip(weights, subjects, strict=True)]
        self.r = np.array([w * z.T @ off(z @ along) @ y for w, y, z in triples])
        m = sum(w * z.T @ off(z @ along) @ z for w, _, z in triples)
        noise = np.array([np.diag(inv(along.T @ z.T @ z @ along)) / w for w, _, z in triples])
        self.omega = 1 / (noise * np.mean(1 / noise, axis=0)).mean(axis=1)
        self.omega /= self.omega.mean()
        self.leak = np.average([pinv(z @ along) @ z for _, z in subjects], 0, self.omega)
        heights = self.omega @ self.a / self.n

        envelope = np.minimum(grid / 3, 1) * np.minimum(np.exp(1 - grid / 10), 1)
        apart = np.sqrt(3) * np.abs(grid[:, None] - grid) / 3
        kernel = np.outer(envelope, envelope) * (1 + apart) * np.exp(-apart)
        smooth = curves(grid).T @ kernel @ curves(grid)
        slopes = heights[:, None] * (h @ curves(grid, 1).T @ curves(grid))
        (lag, other), (own_lag, own_other) = SPREADS[shapes]
        common = lag**2 * np.outer(slopes, slopes)
        common += other**2 * np.kron(np.outer(heights, heights), smooth)
        own = own_lag**2 * linalg.block_diag(*(np.outer(x, x) for x in slopes))
        is_fitted = np.tile(np.arange(size) < kept, len(h))
        fitted = np.diag(1.0 * is_fitted)
        if shapes == "broad":
            doubts = [np.cov(family.shapes.T, aweights=p, ddof=0) for p in probabilities]
            each = heights[:, None, None] ** 2 * (own_other**2 * smooth + doubts)
            own += linalg.block_diag(*each)
            free = np.kron(np.diag(1 / np.sum(np.vstack(designs)[:, ::size] ** 2, 0)), smooth)
            seen = fitted @ free @ fitted
            products = self.r @ seen @ self.r.T
            self.misfit = (products.sum() - np.trace(products)) / np.trace(seen @ m @ seen @ m)
            own += max(self.misfit, 0) * free
        # The data see only the fitted curves of an own departure, which predict the rest.
        visible, crossed = common + fitted @ own @ fitted, common + own @ fitted
        self.p = crossed @ inv(np.eye(len(m)) + m @ visible)
        missed = np.hstack([np.eye(len(m)), -self.p @ m])
        self.unseen = missed @ np.block([[common + own, crossed], [crossed.T, visible]]) @ missed.T
        self.unfitted = own - own @ fitted @ pinv(fitted @ own @ fitted, 1e-12) @ fitted @ own
        self.unseen -= self.unfitted
        departure = self.p @ self.r.sum(axis=0)
        self.b = (heights - self.leak @ departure)[:, None] * h + departure.reshape(h.shape)

    def peak_time(self, k):
        times = np.arange(0, 30, 0.001)
        times = times[np.abs(times - self.template_peaks[k]) <= 4]
        sign = np.sign(self.curves(self.template_peaks[k]) @ self.b[k])
        return times[np.argmax(sign * self.curves(times) @ self.b[k])]

    def read(self, k, rho, on_template, share=1.0):
        """The subjects' weighted values, and the reading's weights on the departure."""
        is_own = np.repeat(np.eye(len(self.h))[k], len(rho))
        row = is_own * np.tile(rho, len(self.h)) - on_template * self.leak[k]
        row *= np.where(is_own, share, 1)
        return self.omega * on_template * self.a[:, k] + self.n * self.r @ (row @ self.p), row

    def added(self, rows):
        """The shared errors' variance in a sum of readings, given as rows by condition."""
        count, size = self.h.shape
        own = sum(row * np.repeat(np.eye(count)[k], size) for k, row in rows.items())
        return sum(rows.values()) @ self.unseen @ sum(rows.values()) + own @ self.unfitted @ own

    def height_test(self, contrast):
        """Effect, variance and z."""
        values, rows, omitted = [], [], []
        for k in range(len(self.h)):
            rho = self.curves(self.peak_time(k))
            on_template = max(rho @ self.h[k], 0.5)
            x, row = self.read(k, rho, on_template, 0.0)
            share = max(1 - 4 * (stats.sem(x) ** 2 + self.added({k: row})) / x.mean() ** 2, 0)
            x, row = self.read(k, rho, on_template, share)
            values, rows = [*values, x], [*rows, row]
            omitted.append(self.read(k, rho, on_template)[0].mean() - x.mean())
        x, rows = contrast @ np.array(values), dict(enumerate(contrast[:, None] * rows))
        variance = stats.sem(x) ** 2 + self.added(rows) + np.sum((contrast * omitted) ** 2)
        tail = stats.t.sf(abs(x.mean()) / np.sqrt(variance), self.n - 1)
        return x.mean(), variance, np.sign(x.mean()) * stats.norm.isf(tail)

    def latency(self, contrast):
        """The difference of peak times, and its standard error."""
        times, x, rows = [self.peak_time(k) for k in range(len(self.h))], 0, {}
        for k, time in enumerate(times):
            rho = -contrast[k] * self.curves(time, 1) / (self.curves(time, 2) @ self.b[k])
            values, rows[k] = self.read(k, rho, rho @ self.h[k])
            x = x + values
        return contrast @ times, np.sqrt(stats.sem(x) ** 2 + self.added(rows))
