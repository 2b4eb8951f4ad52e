"""The workloads' data, in float32."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse


def single(*arrays):
    return tuple(jnp.asarray(array, jnp.float32) for array in arrays)


def portfolio_data(count, factor_variance=0.1, assets=100, seed=0, deviation=0.05):
    """Σ is ten Gaussian factors plus a diagonal in [0.02, 0.2]; μ has this deviation."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, assets, 10)) * factor_variance**0.5
    risk = factors @ factors.mT + rng.uniform(0.02, 0.2, (count, assets, 1)) * np.eye(assets)
    return single(risk, rng.normal(0, deviation, (count, assets)))


def digit_data(atoms=256, count=1024, seed=0):
    """Some digits as unit-norm atoms, and `count` others."""
    from sklearn.datasets import load_digits  # here, so that bench.device runs without it

    pixels = np.random.default_rng(seed).permutation(load_digits().data / 16)
    chosen, others = pixels[:atoms], pixels[atoms : atoms + count]
    return single(chosen.T / np.linalg.norm(chosen, axis=1), others)


def correlated_data(rows=10_000, columns=1_000, seed=0):
    """Features with correlation 0.7^|i − j|, and labels from a logistic model of 50 of them."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(columns, rows))
    for j in range(1, columns):
        features[j] = 0.7 * features[j - 1] + (1 - 0.7**2) ** 0.5 * features[j]
    truth = np.zeros(columns)
    truth[rng.choice(columns, 50, replace=False)] = rng.normal(size=50) / 2
    labels = rng.logistic(size=rows) < truth @ features
    return np.ascontiguousarray(features.T, np.float32), (2.0 * labels - 1).astype(np.float32)


def low_rank_data(rows=1_000, columns=1_000, seed=0, rank=5, seen=0.2):
    """A matrix, which entries are seen, and its nuclear norm."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    mask = rng.random(truth.shape) < seen
    return truth.astype(np.float32), mask.astype(np.float32), float(np.linalg.norm(truth, "nuc"))


def springs_dynamics(actuators):
    """The matrices that take the positions and velocities, and the inputs, to the next state."""
    masses = 2 * actuators
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    flow = np.zeros((2 * masses + actuators,) * 2)  # of positions, velocities and held inputs
    flow[:masses, masses : 2 * masses] = np.eye(masses)
    pulls = np.kron(np.eye(actuators), [[2], [-2]])
    flow[masses : 2 * masses] = np.hstack([springs, -0.05 * np.eye(masses), pulls])
    return np.hsplit(scipy.linalg.expm(0.5 * flow)[: 2 * masses], [2 * masses])


def control_data(count=1024, actuators=3, horizon=18, seed=0):
    """P, A, and each problem's q, lower and upper: min ½uᵀPu + qᵀu, |u| ≤ 1, lower ≤ Au ≤ upper.

    Masses in a row are joined by springs, and each actuator pulls on a pair of them. Each
    problem steers its own state towards its own target, and keeps every position in [−1, 1].
    """
    rng, masses = np.random.default_rng(seed), 2 * actuators
    step, push = springs_dynamics(actuators)
    free, forced, positions = np.eye(2 * masses), np.zeros((2 * masses, horizon, actuators)), []
    for t in range(horizon):
        free, forced = step @ free, np.tensordot(step, forced, 1)
        forced[:, t] = push
        positions.append((free[:masses], forced[:masses].reshape(masses, -1)))
    F, A = (np.vstack(each) for each in zip(*positions, strict=True))

    drift = rng.normal(size=(count, 2 * masses)) @ F.T
    drift *= 0.95 / abs(drift).max(axis=1, keepdims=True)  # so that u = 0 is feasible
    targets = np.tile(rng.uniform(-1.5, 1.5, (count, masses)), horizon)
    P = A.T @ A + 0.1 * np.eye(A.shape[1])
    return single(P, A, (drift - targets) @ A, -1 - drift, 1 - drift)


def qp_data(count=512, variables=30, rows=40, seed=0):
    """Each problem's P, q, G and h: min ½xᵀPx + qᵀx, Gx ≤ h. A random point is inside."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(count, variables, variables)) / variables**0.5
    G = rng.normal(size=(count, rows, variables)) / variables**0.5
    h = np.matvec(G, rng.normal(size=(count, variables))) + rng.uniform(0.1, 1, (count, rows))
    P = root @ root.mT + 0.1 * np.eye(variables)
    return single(P, rng.normal(size=(count, variables)), G, h)


def dense_qp_data(count, variables, equations, inequalities, seed):
    """Each problem's P, q, A, b, G and h. A random point meets Ax = b and is inside Gx ≤ h."""
    rng = np.random.default_rng(seed)
    root, A, G = (
        rng.normal(size=(count, rows, variables)) / variables**0.5
        for rows in (variables, equations, inequalities)
    )
    inside, q = rng.normal(size=(2, count, variables))
    h = np.matvec(G, inside) + rng.uniform(0.1, 1, (count, inequalities))
    return single(root @ root.mT + 0.1 * np.eye(variables), q, A, np.matvec(A, inside), G, h)


def bootstrap_data(count, rows, columns, seed):
    """Gaussian features, labels from a logistic model, and each resample's share of each row."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns))
    labels = rng.logistic(size=rows) < A @ rng.normal(size=columns) * 2 / columns**0.5
    return single(A, 2.0 * labels - 1, rng.multinomial(rows, np.full(rows, 1 / rows), count) / rows)


def text_data(documents, words, seed):
    """Tf-idf rows of unit norm, from words with Zipf's frequencies, and labels of two topics.

    A document has about 150 words. One word in ten is more frequent in one topic than in the other.
    """
    from sklearn.feature_extraction.text import TfidfTransformer

    rng = np.random.default_rng(seed)
    signs = rng.choice([-1.0, 1.0], documents)
    leaning = rng.normal(size=words) * (rng.random(words) < 0.1) / 2
    frequencies = rng.permutation(1 / np.arange(3, words + 3))
    rows = np.repeat(np.arange(documents), 1 + rng.lognormal(4.7, 0.8, documents).astype(int))
    columns = np.zeros_like(rows)
    for sign in (-1, 1):
        chances, is_of_topic = frequencies * np.exp(sign * leaning), signs[rows] == sign
        columns[is_of_topic] = rng.choice(words, is_of_topic.sum(), p=chances / chances.sum())
    counts = scipy.sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (documents, words))
    features = TfidfTransformer().fit_transform(counts)
    return features.astype(np.float32), signs.astype(np.float32)
