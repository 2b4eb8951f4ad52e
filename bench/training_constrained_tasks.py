"""Three small tasks on scikit-learn's bundled data, for training under constraints."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

RIDGE = 0.01  # without it a network fits so few rows exactly, and no limit binds
AIM = 0.95  # of a limit: a noisy run ends on either side of what it aims at


class Task(NamedTuple):
    """Data is (features, labels), with the groups along the first axis and their rows next."""

    train: tuple
    held_out: tuple
    sizes: tuple  # of the layers
    measure: Callable  # (outputs, labels, mean over each group) to the loss and the limited values
    batch_size: int  # rows from each group
    steps: int
    limit: float | None  # on each value; None to minimise the largest

    def init(self, key):
        keys = jax.random.split(key, len(self.sizes) - 1)
        return [
            {"kernel": jax.random.normal(k, shape) / shape[0] ** 0.5, "bias": jnp.zeros(shape[1])}
            for k, shape in zip(keys, itertools.pairwise(self.sizes), strict=True)
        ]

    def terms(self, params, data):
        """The loss with its ridge, and the limited values."""
        outputs, labels, weights = data
        for depth, layer in enumerate(params):
            outputs = jnp.tanh(outputs) if depth else outputs
            outputs = outputs @ layer["kernel"] + layer["bias"][None, None]
        loss, values = self.measure(outputs, labels, lambda v: jnp.sum(weights * v, axis=1))
        return loss + RIDGE / 2 * sum(jnp.sum(layer["kernel"] ** 2) for layer in params), values

    def rows(self, seed):
        """For each step, rows from every group. Each group is reshuffled when it runs out."""
        random, needed = np.random.default_rng(seed), self.steps * self.batch_size
        orders = (
            random.permuted(np.tile(np.arange(count), (needed // count + 1, 1)), axis=1)
            for count in (self.train[2] > 0).sum(axis=1)
        )
        return np.stack([order.ravel()[:needed].reshape(self.steps, -1) for order in orders], 1)

    def batch(self, rows):
        features, labels, _ = map(jnp.asarray, self.train)
        chosen = jnp.arange(len(rows))[:, None], rows
        return features[chosen], labels[chosen], jnp.full(rows.shape, 1 / self.batch_size)


def _split(features, labels, groups):
    """Two thirds to train on and the rest, each padded by group, with weights that take means."""
    is_training = np.arange(len(labels)) % 3 > 0
    centre, spread = features[is_training].mean(axis=0), features[is_training].std(axis=0)
    features = ((features - centre) / np.maximum(spread, 0.1 * spread.mean())).astype("f")

    def padded(is_chosen):
        rows = [np.flatnonzero(is_chosen & (groups == g)) for g in np.unique(groups)]
        counts = np.array([[len(each)] for each in rows])
        rows = np.stack([np.resize(each, counts.max()) for each in rows])
        weights = (np.arange(counts.max()) < counts) / counts
        return features[rows], labels[rows], weights.astype("f")

    return padded(is_training), padded(~is_training)


def exact_optimum(task):
    """The least loss of `missed_tumours` at the aim, from CVXPY."""
    features, _, weights = task.train
    kernel, bias = cp.Variable(features.shape[-1]), cp.Variable()
    malignant, benign = (
        weights[group] @ cp.logistic(sign * (features[group] @ kernel + bias))
        for group, sign in enumerate((1, -1))
    )
    loss = benign + RIDGE / 2 * cp.sum_squares(kernel)
    return float(cp.Problem(cp.Minimize(loss), [malignant <= AIM * task.limit]).solve(cp.CLARABEL))


def _logistic(outputs, labels):
    return optax.sigmoid_binary_cross_entropy(outputs[..., 0], labels)


def missed_tumours():
    """Logistic regression: least loss on benign tumours, with a limit on that on malignant ones."""
    features, is_benign = datasets.load_breast_cancer(return_X_y=True)
    features = features / features.std(axis=0)

    def measure(outputs, labels, mean):
        malignant, benign = mean(_logistic(outputs, labels))
        return benign, malignant[None]

    return Task(*_split(features, is_benign, is_benign), (30, 1), measure, 16, 3000, 0.05)


def equal_rates():
    """A network that flags fast diabetes, at about the same rate in four groups by age and sex."""
    features, progression = datasets.load_diabetes(return_X_y=True)
    groups = 2 * (features[:, 0] > 0) + (features[:, 1] > 0)
    labels = (progression > np.median(progression)).astype(int)

    def measure(outputs, labels, mean):
        rates = mean(jax.nn.sigmoid(outputs[..., 0]))
        gaps = rates - rates.mean()
        return mean(_logistic(outputs, labels)).mean(), jnp.concatenate([gaps, -gaps])

    return Task(*_split(features, labels, groups), (10, 16, 1), measure, 32, 2000, 0.02)


def worst_digit():
    """A network for the class of handwritten digit that it gets most wrong."""
    pixels, labels = datasets.load_digits(return_X_y=True)

    def measure(outputs, labels, mean):
        return 0.0, mean(optax.softmax_cross_entropy_with_integer_labels(outputs, labels))

    return Task(*_split(pixels, labels, labels), (64, 16, 10), measure, 8, 800, None)


TASKS = {
    "missed tumours": missed_tumours,
    "equal rates": equal_rates,
    "worst digit": worst_digit,
}
