"""The geometry of covariances. Every function takes a stack, (..., channels, channels)."""

import math
from collections.abc import Callable

import numpy as np

from nasion_protos.base.arrays import Floats

_SMALLEST_SHARE = 1e-10  # of the largest eigenvalue; keeps singular matrices finite
_SMALLEST = 1e-30


def logarithm(matrices: Floats) -> Floats:
    """The matrix logarithm, V log(Λ) Vᵀ."""
    return _of_eigenvalues(np.log, matrices)


def inverse_square_root(matrices: Floats) -> Floats:
    """V Λ^-½ Vᵀ, which whitens signals that have this covariance."""
    return _of_eigenvalues(lambda values: 1 / np.sqrt(values), matrices)


def upper_triangle(matrices: Floats) -> Floats:
    """(..., channels (channels + 1) / 2), row by row, with the off-diagonal entries times √2.

    The vector's length is then the matrix's Frobenius norm.
    """
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, math.sqrt(2))


def tangent_vectors(matrices: Floats, reference: Floats | None = None) -> Floats:
    """The upper triangle of log(R^-½ P R^-½). Without a reference, R is the identity."""
    if reference is not None:
        whitener = inverse_square_root(reference)
        matrices = whitener @ matrices @ whitener
    return upper_triangle(logarithm(matrices))


def log_euclidean_distance(first: Floats, second: Floats) -> Floats:
    """(...,): the Frobenius norm of log P₁ − log P₂."""
    return np.linalg.norm(logarithm(first) - logarithm(second), axis=(-2, -1))


def affine_distance(first: Floats, second: Floats) -> Floats:
    """(...,): the Frobenius norm of log(P₁^-½ P₂ P₁^-½). No invertible mixing changes it."""
    whitener = inverse_square_root(first)
    values = np.linalg.eigvalsh(whitener @ second @ whitener)
    return np.linalg.vector_norm(np.log(_positive(values)), axis=-1)


def _of_eigenvalues(function: Callable[[Floats], Floats], matrices: Floats) -> Floats:
    values, vectors = np.linalg.eigh(np.asarray(matrices, np.float64))
    return (vectors * function(_positive(values))[..., None, :]) @ vectors.mT


def _positive(ascending: Floats) -> Floats:
    return np.maximum(ascending, np.maximum(_SMALLEST_SHARE * ascending[..., -1:], _SMALLEST))
