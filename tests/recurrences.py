"""The classical recurrences in NumPy, written without players, seats or the library.

Each is a generator of the iterates w_1, w_2, … that the method returns. `grad` is f's gradient,
`lmo` the linear oracle, and `mirror_step(centre, g)` minimises ⟨g, ·⟩ + D(·, centre) on the set.
"""

import itertools

import numpy as np


def first(iterates, rounds):
    return np.array(list(itertools.islice(iterates, rounds)))


def running_mean(points):
    for t, total in enumerate(itertools.accumulate(points), 1):
        yield total / t


def lp_oracle(g, p, radius):
    q = p / (p - 1)
    return -radius * np.sign(g) * (abs(g) / np.linalg.norm(g, q)) ** (q - 1)


def soft_threshold(x, level):
    return np.sign(x) * np.maximum(abs(x) - level, 0)


def entropic_step(centre, g, total):
    x = centre * np.exp(g.min() - g)
    return total * x / x.sum()


def pd3o(grad, prox, M, dual_prox, x, step, dual_step):
    """Yan's form, with the point z before the prox. Yields x and the multipliers, end to end."""
    multipliers, z = np.zeros(len(M)), x - step * grad(x)
    while True:
        x = prox(z)
        descent = x - step * grad(x)
        ascent = M @ (x + descent - z - step * M.T @ multipliers)
        multipliers = dual_prox(multipliers + dual_step * ascent)
        z = descent - step * M.T @ multipliers
        yield np.concatenate([x, multipliers])


def pdhg(c, prox, M, dual_prox, x, step, dual_step):
    multipliers = np.zeros(len(M))
    while True:
        last, x = x, prox(x - step * (c + M.T @ multipliers))
        multipliers = dual_prox(multipliers + dual_step * M @ (2 * x - last))
        yield np.concatenate([x, multipliers])


def weighted_mean(points, weight):
    weighted_sum = total = 0
    for t, point in enumerate(points, 1):
        weighted_sum, total = weighted_sum + weight(t) * point, total + weight(t)
        yield weighted_sum / total


def frank_wolfe(grad, lmo, w):
    for t in itertools.count(1):
        w = w + 2 / (t + 1) * (lmo(grad(w)) - w)
        yield w


def adaptive_frank_wolfe(grad, lmo, w):
    weighted_sum = total = 0
    while True:
        x = lmo(grad(w))
        weight = 1 / np.sum((x - w) ** 2)
        weighted_sum, total = weighted_sum + weight * x, total + weight
        w = weighted_sum / total
        yield w


def incremental_frank_wolfe(term_grads, lmo, w, step):
    n = len(term_grads)
    table = [grad(w) / n for grad in term_grads]
    for t in itertools.count(1):
        i = (t - 1) % n
        table[i] = term_grads[i](w) / n
        w = w + step(t) * (lmo(sum(table)) - w)
        yield w


def gradient_descent(grad, mirror_step, x, step):
    while True:
        yield x
        x = mirror_step(x, step * grad(x))


def extragradient_points(grad, mirror_step, u, L):
    g = grad(u)
    while True:
        x = mirror_step(u, g / (2 * L))
        g = grad(x)
        u = mirror_step(u, g / (2 * L))
        yield x


def cumulative_gradient_descent(grad, mirror_step, x, step):
    w = x
    for t in itertools.count(2):
        yield w
        x = mirror_step(x, step * grad(w))
        w = (1 - 1 / t) * w + x / t


def cumulative_gradient_descent_as_momentum(grad, w, step):
    before = w
    for t in itertools.count(2):
        yield w
        before, w = w, w + (t - 2) / t * (w - before) - step / t * grad(w)


def heavy_ball(grad, w, L):
    before = w
    for t in itertools.count(1):
        before, w = w, w - t / (4 * (t + 1) * L) * grad(w) + (t - 2) / (t + 1) * (w - before)
        yield w


def projected_heavy_ball(grad, mirror_step, x, L):
    w = x
    for t in itertools.count(1):
        x = mirror_step(x, t / (8 * L) * grad(w))
        w = w + 2 / (t + 1) * (x - w)
        yield w


def nesterov_first(grad, w, L):
    z = w
    for t in itertools.count(1):
        before, w = w, z - t / (2 * (t + 1) * L) * grad(z)
        z = w + (t - 1) / (t + 2) * (w - before)
        yield w


def nesterov_one_memory(grad, mirror_step, x, L):
    w = x
    for t in itertools.count(1):
        theta = 2 / (t + 1)
        x = mirror_step(x, t / (4 * L) * grad((1 - theta) * w + theta * x))
        w = (1 - theta) * w + theta * x
        yield w


def nesterov_infinite_memory(grad, regularised_leader, x, L):
    """`regularised_leader(S)` minimises ⟨S, ·⟩ + ρ on the set, for a 1-strongly convex ρ."""
    w, S = x, 0
    for t in itertools.count(1):
        theta = 2 / (t + 1)
        S = S + t / (4 * L) * grad((1 - theta) * w + theta * x)
        x = regularised_leader(S)
        w = (1 - theta) * w + theta * x
        yield w


def accelerated_proximal(grad, prox, x, L):
    w = x
    for t in itertools.count(1):
        theta, step = 2 / (t + 1), t / (4 * L)
        x = prox(x - step * grad((1 - theta) * w + theta * x), step)
        w = (1 - theta) * w + theta * x
        yield w


def nesterov_strongly_convex(grad, mirror_grad, regularised_leader, x, L, mu):
    """With raw weights and sums. `mirror_grad` is ∇ρ, which is 0 at the start."""
    beta, weight = np.sqrt(mu / (2 * L)) / 2, 1 / (4 * L)
    w, S, total = x, 0, 0
    while True:
        total += weight
        theta = weight / total
        z = (1 - theta) * w + theta * x
        S = S + weight * (grad(z) - mu * mirror_grad(z))
        x = regularised_leader(S / (1 + mu * total))
        w = (1 - theta) * w + theta * x
        weight = beta * total / (1 - beta)
        yield w


def boundary_frank_wolfe_points(grad, lmo, x):
    S = 0
    while True:
        yield x
        S = S + grad(x)
        x = lmo(S)


def gauge_leader(S, lmo, convexity):
    """The minimiser of ⟨S, ·⟩ + gauge²/convexity on the ball."""
    u = lmo(S)
    return np.clip(-convexity * (S @ u) / 2, 0, 1) * u


def accelerated_optimistic(grad, mirror_step, u, L):
    w, g, step = u, grad(u), 1 / (4 * L)
    for t in itertools.count(1):
        w = w + 2 / (t + 1) * (mirror_step(u, step * t * g) - w)
        g = grad(w)
        u = mirror_step(u, step * t * g)
        yield w
