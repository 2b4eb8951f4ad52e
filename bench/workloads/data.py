"""The workloads' data, in float32."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

ASSETS = 100


def portfolio_data(count, factor_variance=0.1):
    """Σ is ten Gaussian factors plus a diagonal in [0.02, 0.2]; μ has deviation 0.05."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(count, ASSETS, 10)) * factor_variance**0.5
    risk = factors @ factors.mT + rng.uniform(0.02, 0.2, (count, ASSETS, 1)) * np.eye(ASSETS)
    mean = rng.normal(0, 0.05, (count, ASSETS))
    return jnp.asarray(risk, jnp.float32), jnp.asarray(mean, jnp.float32)


def digit_data():
    """256 digits as unit-norm atoms, and 1,024 others."""
    pixels = load_digits().data / 16
    atoms = pixels[:256].T / np.linalg.norm(pixels[:256], axis=1)
    return jnp.asarray(atoms, jnp.float32), jnp.asarray(pixels[256:1280], jnp.float32)


def correlated_data(rows=10_000, columns=1_000):
    """Features with correlation 0.7^|i − j|, and labels from a logistic model of 50 of them."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(columns, rows))
    for j in range(1, columns):
        features[j] = 0.7 * features[j - 1] + (1 - 0.7**2) ** 0.5 * features[j]
    truth = np.zeros(columns)
    truth[rng.choice(columns, 50, replace=False)] = rng.normal(size=50) / 2
    labels = rng.logistic(size=rows) < truth @ features
    return np.ascontiguousarray(features.T, np.float32), (2.0 * labels - 1).astype(np.float32)


def low_rank_data(size=1_000, rank=5, seen=0.2):
    """A matrix, which entries are seen, and its nuclear norm."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
    mask = rng.random(truth.shape) < seen
    return truth.astype(np.float32), mask.astype(np.float32), float(np.linalg.norm(truth, "nuc"))
