"""Small linear algebra that must survive singular designs."""

import numpy as np

from .layout import locations_fastest

# Scores are stored in single precision; weaker directions would only amplify their rounding.
RANK_TOLERANCE = 1e-9
SD_PER_MAD = 1.4826
"""The standard deviation of normal values over their median absolute deviation."""


def orthonormal_span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the columns, whatever their units or collinearity."""
    norms = np.linalg.norm(columns, axis=0)
    scaled = columns[:, norms > 0] / norms[norms > 0]
    left, values, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, values > 1e-9]


def remove(span: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns, less their projection on an orthonormal span."""
    return columns - span @ (span.T @ columns)


def psd_power(matrices: np.ndarray, power: float) -> np.ndarray:
    """A power of (..., k, k) positive semi-definite matrices, on their range alone."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > RANK_TOLERANCE * np.maximum(values[..., -1:], 0)
    powered = np.where(kept, np.where(kept, values, 1.0) ** power, 0.0)
    return (vectors * powered[..., None, :]) @ vectors.swapaxes(-1, -2)


def add_ridge(matrices: np.ndarray, share: float = 1e-11) -> np.ndarray:
    """Add just enough to the diagonal of semi-definite matrices to make them invertible."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    ridge = np.where(diagonal > 0, share * diagonal, 1.0)
    return matrices + ridge[..., None] * np.eye(matrices.shape[-1])


def pack_cholesky(gram: np.ndarray) -> np.ndarray:
    """The lower triangle of a semi-definite matrix's Cholesky factor, row after row.

    Rounded to single precision it still gives a semi-definite matrix, with the same null space
    to well within ``RANK_TOLERANCE``. The matrix itself would not.
    """
    root = np.linalg.cholesky(add_ridge(gram, 1e-12)) * (np.diag(gram) > 0)
    return root[np.tri(len(gram), dtype=bool)]


def unpack_cholesky(packed: np.ndarray, out: np.ndarray) -> None:
    """Invert ``pack_cholesky``, into ``out``."""
    root = np.zeros_like(out)
    root[np.tri(len(out), dtype=bool)] = packed
    np.matmul(root, root.T, out=out)


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve (..., k, k) semi-definite systems for (..., k) vectors in their range."""
    return np.linalg.solve(add_ridge(matrices), vectors[..., None])[..., 0]


def ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or zero where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def kron_rows(amplitudes: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Each condition's amplitude times the shape, end to end: (V, L) and (V, K) to (V, LK)."""
    return (amplitudes[:, :, None] * shapes[:, None, :]).reshape(len(shapes), -1)


def block_diagonal(n_conditions: int, columns: np.ndarray) -> np.ndarray:
    """Give every condition its own copy of (K, C) columns: block-diagonal (LK, LC)."""
    return np.kron(np.eye(n_conditions), columns)


def project_grams(grams: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Turn (n, LK, LK) grams G into B'GB, where B is ``block_diagonal`` in (K, C) columns."""
    half = grams.reshape(-1, len(columns)) @ columns
    width = grams.shape[1] // len(columns) * columns.shape[1]
    return (columns.T @ half.reshape(-1, len(columns), width)).reshape(len(grams), width, width)


def condition_scales(gram: np.ndarray, n_conditions: int) -> np.ndarray:
    """An (L, L) diagonal that evens out the units of the conditions in (n, LK, LK) grams."""
    sizes = np.einsum("jaa->a", gram).reshape(n_conditions, -1).sum(axis=1)
    return np.diag(np.where(sizes > 0, sizes, 1.0) ** -0.5)


def amplitude_gram(gram: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Turn (..., LK, LK) grams into the (V, ..., L, L) ones of amplitudes along (V, K) shapes."""
    size = shapes.shape[1]
    n_conditions = gram.shape[-1] // size
    blocks = gram.reshape(-1, n_conditions, size, n_conditions, size).transpose(2, 4, 0, 1, 3)
    products = kron_rows(shapes, shapes) @ blocks.reshape(size * size, -1)
    return products.reshape(len(shapes), *gram.shape[:-2], n_conditions, n_conditions)


def mahalanobis(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The squared distance x'A^-1 x for very many small semi-definite A, matrix axes first.

    From (k, k, ...) and (k, ...), both of which are overwritten. Gaussian elimination over whole
    arrays is much faster than one call of LAPACK per matrix.
    """
    total = np.zeros(vectors.shape[1:], vectors.dtype)
    for pivot in range(len(vectors)):
        inverse = ratio(1.0, matrices[pivot, pivot])
        total += vectors[pivot] ** 2 * inverse
        factors = matrices[pivot + 1 :, pivot] * inverse
        vectors[pivot + 1 :] -= factors * vectors[pivot]
        matrices[pivot + 1 :, pivot + 1 :] -= factors[:, None] * matrices[pivot, pivot + 1 :]
    return total


def principal_axes(values: np.ndarray, count: int) -> np.ndarray:
    """The (V, m, count) leading uncentred principal axes of (V, n, m) values, approximately.

    They depend only on products of a row with itself, so no row's sign affects them. A few steps
    of subspace iteration stand in for an eigendecomposition, at a fraction of the cost.
    """
    largest = np.argsort(-np.einsum("vja,vja->va", values, values), axis=1)[:, None, :count]
    components = locations_fastest(np.take_along_axis(values, largest, axis=2), values.dtype)
    axes = gram_schmidt(np.einsum("vja,vjc->vac", values, components))
    for _ in range(3):
        components = np.einsum("vja,vac->vjc", values, axes)
        axes = gram_schmidt(np.einsum("vja,vjc->vac", values, components))
    return axes


def principal_components(values: np.ndarray, count: int) -> np.ndarray:
    """(V, n, m) values along their ``principal_axes``, if they have more than ``count``."""
    if values.shape[2] <= count:
        return values
    return np.einsum("vja,vac->vjc", values, principal_axes(values, count))


def gram_schmidt(columns: np.ndarray) -> np.ndarray:
    """Make the few columns of (V, m, k) matrices orthonormal."""
    result = columns.copy(order="K")
    done: list[np.ndarray] = []
    for column in np.moveaxis(result, 2, 0):
        for earlier in done:
            column -= earlier * np.einsum("vm,vm->v", earlier, column)[:, None]
        column *= ratio(1.0, np.sqrt(np.einsum("vm,vm->v", column, column)))[:, None]
        done.append(column)
    return result
