"""Correlation matrices: their checks, their square roots, and the factor that all the spots have in common."""

import itertools

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import Parameter
from qlext.sampling.jit import Array

#: Entries, and eigenvalues for each asset, that are off by less than this are off by rounding.
_ROUNDING = 1e-10
_LEAST_ROOM, LEAST_SCALE = 1e-3, 0.1  # An entry with less room cannot move. Beside a bound, it takes this scale.


def checked_correlation(matrix: Array) -> Array:
    """A square matrix that is a correlation matrix, with its rounding removed."""
    for i, j in np.argwhere(~(abs(matrix) <= 1 + _ROUNDING)):
        raise Error(f"correlation[{i},{j}] must be between -1 and 1, got {matrix[i, j]:g}")
    for i in np.flatnonzero(abs(np.diag(matrix) - 1) > _ROUNDING):
        raise Error(f"the correlation matrix must have ones on its diagonal, but [{i},{i}] is {matrix[i, i]:g}")
    for i, j in np.argwhere(abs(matrix - matrix.T) > _ROUNDING):
        raise Error(
            f"the correlation matrix must be symmetric, but [{i},{j}] is {matrix[i, j]:.10g} and [{j},{i}] is"
            f" {matrix[j, i]:.10g}"
        )
    matrix = np.clip(0.5 * (matrix + matrix.T), -1.0, 1.0)
    np.fill_diagonal(matrix, 1.0)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * len(matrix):
        raise Error(
            f"the correlation matrix must be positive semidefinite, but its least eigenvalue is {least:.3g}: some"
            " portfolio of the assets would have a negative variance"
        )
    return matrix


def entries(correlation: Array) -> dict[tuple[int, int], Parameter]:
    """Those above the diagonal that can move alone, with the bounds within which the matrix stays one of correlations.

    With A the inverse, adding t to an entry multiplies the determinant by ``(1 + t A_ij)**2 - t**2 A_ii A_jj``.
    """
    inverse, found = np.linalg.inv(correlation + 100 * _ROUNDING * np.eye(len(correlation))), {}
    for i, j in itertools.combinations(range(len(correlation)), 2):
        x, mean = float(correlation[i, j]), np.sqrt(inverse[i, i] * inverse[j, j])
        below, above = (1 / max(float(mean + sign * inverse[i, j]), 1 / (1 + sign * x + _ROUNDING)) for sign in (1, -1))
        if max(below, above) > _LEAST_ROOM:
            found[i, j] = Parameter(x, max(min(below, above), LEAST_SCALE), x - below, x + above)
    return found


def square_root(correlation: Array) -> Array:
    """A matrix L with ``L L' = correlation``, whose first column moves all the spots together.

    It is the symmetric root, turned so that its first column is its product with a constant unit vector. That is the
    first principal component if the correlations are equal, and near it if they are positive, which suits Sobol's
    points. Unlike the components themselves it is continuous in the matrix, so a bump leaves the paths close.
    """
    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.where(sizes > _ROUNDING, sizes, 0.0))) @ axes.T
    normal = np.eye(len(root))[0] + 1 / np.sqrt(len(root))  # Of Householder's reflection.
    return 2 * np.outer(root @ normal, normal) / (normal @ normal) - root


def common_direction(root: Array, rho: Array) -> Array | None:
    """A unit vector in the independent normals (e, Z) of a step that raises every spot and moves no variance.

    Moving e by u moves the spots' normals by ``d = root u``, and moving Z by ``-rho d / sqrt(1 - rho**2)`` then keeps
    the variances' as they were. Of two choices of u, this is the one whose least d is the larger. There is none if
    two assets have the correlation -1.
    """
    best, ones = None, np.ones(len(root))
    largest = _ROUNDING
    for u in (np.linalg.lstsq(root, ones, rcond=np.sqrt(_ROUNDING))[0], root.T @ ones):
        moves = root @ u
        direction = np.concatenate([u, -rho * moves / np.sqrt(1 - rho**2)])
        if (length := np.linalg.norm(direction)) > _ROUNDING and moves.min() / length > largest:
            best, largest = direction / length, moves.min() / length
    return best
