"""scikit-learn's bundled data, standardised, and a reference solver."""

import functools
import warnings

import cvxpy as cp
import numpy as np
from sklearn import datasets


def _standardised(features):
    return (features - features.mean(axis=0)) / features.std(axis=0)


@functools.cache
def diabetes():
    features, target = datasets.load_diabetes(return_X_y=True)
    return _standardised(features), _standardised(target)


@functools.cache
def cancer():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    return _standardised(features), labels


@functools.cache
def digits():
    pixels, labels = datasets.load_digits(return_X_y=True)
    return pixels / 16, labels


def optimum(objective, constraints=()):
    """The minimum, to about ten digits."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def logistic_loss(features, labels, x):
    return cp.sum(cp.logistic(-cp.multiply(2 * labels - 1, features @ x))) / len(labels)


def softplus_loss(features, labels, x):
    return np.logaddexp(0, -(2 * labels - 1) * (features @ x)).mean()
