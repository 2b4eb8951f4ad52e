"""The section of docs/training_benchmarks.md on training under constraints."""

import numpy as np

from bench.report import load, table

OURS, ASCENT = "`constrained`", "Descent-ascent"
NEAR = 1.02  # of the optimum, or failing that of the least feasible loss of any method

TEXT = """\
## Under constraints

[`fg.optim.constrained`](training.md#training-under-constraints) with its defaults, against plain
descent-ascent and a fixed penalty. `python -m bench.training_constrained` takes under two minutes of
CPU time, and writes `bench/results/training_constrained.json`. It ran with JAX {jax}.

| Task | Model | Data | Minimises | Limit |
|---|---|---|---|---|
| Missed tumours | Logistic regression | Breast cancer | The loss on benign tumours | The loss on malignant ones is at most 0.05 |
| Equal rates | 16 hidden units | Diabetes | The loss in predicting fast progression | In each of four groups by age and sex, the mean predicted chance is within 0.02 of the groups' mean |
| Worst digit | 16 hidden units | Digits | The loss of the worst class | |

Every method gets the same 22 trials: 11 rates from 0.001 to 100, each with `accelerated_adamw` and
with Adam under a linear decay. For the penalty, the rate is the weight of the minibatch's violation, or
of each class's excess over the mean loss. A trial is three seeds on shuffled minibatches. All aim at
95% of a limit, and a trial is *feasible* if every seed ends within the limit itself on the whole
training set. A rate *works* if its trial is feasible, at a loss within 2% of CVXPY's optimum, or
for a network, of the least feasible loss of any method.

The table has each method's feasible trial of least training loss, and its widest run of working rates
with either learner. Losses include a ridge, and are means over the seeds. "Limited" is the largest
limited value on any seed. A third of the rows are held out.

{summary}

CVXPY's optimum for the missed tumours is {optimum:.4f}, at the aim. At rates from {low:g} up, `constrained`
ends between {least:+.1%} and {most:+.1%} of it. A loss below it comes from using the room between the aim
and the limit.

At their best rates `constrained` and descent-ascent end level, to within the noise of three seeds. The
gain is that the rate needs little tuning. The limits hold on the training rows only: with so few rows,
no method keeps them on held-out ones. The defaults of `optimism` and `jitter` were chosen on these three
tasks, with minibatches drawn independently.
"""  # noqa: E501


def losses(task, figures):
    """The mean training loss at each rate; inf where some seed ends beyond the limit."""
    is_feasible = np.max(figures["train value"], axis=1) <= (task["limit"] or np.inf)
    return np.where(is_feasible, np.mean(figures["train loss"], axis=1), np.inf)


def working(task, method):
    """The places of the longest unbroken run of working rates, with any one learner."""
    least = min(losses(task, f).min() for runs in task["runs"].values() for f in runs.values())
    least, longest = task["optimum"] or least, []
    for figures in task["runs"][method].values():
        run = []
        for place, loss in enumerate(losses(task, figures)):
            run = [*run, place] if loss <= NEAR * least else []
            longest = max(longest, run, key=len)
    return longest


def summary_row(title, task, method, rates):
    figures = min(task["runs"][method].values(), key=lambda each: losses(task, each).min())
    place, run = losses(task, figures).argmin(), working(task, method)
    row = {"Task": title.capitalize(), "Method": method, "Rate": float(rates[place])}
    for data, label in ("train", "Loss"), ("held out", "Held-out loss"):
        row[label] = f"{np.mean(figures[f'{data} loss'][place]):.4f}"
        if task["limit"]:
            row[label.replace("Loss", "Limited").replace("loss", "limited")] = (
                f"{max(figures[f'{data} value'][place]):.4f}"
            )
    span = " to ".join(f"{rate:.3g}" for rate in np.unique(rates[run[:1] + run[-1:]])) or "None"
    return row | {"Rates that work": span}


def section():
    """The section, as Markdown."""
    stored = load("training_constrained")
    rates, tasks = np.array(stored["rates"]), stored["tasks"]
    cases = [(title, task, name, rates) for title, task in tasks.items() for name in task["runs"]]
    convex, low = tasks["missed tumours"], 0.1
    ours = np.array([losses(convex, figures) for figures in convex["runs"][OURS].values()])
    errors = ours[:, rates > 0.99 * low] / convex["optimum"] - 1
    return TEXT.format(
        jax=stored["jax"],
        summary=table([summary_row(*case) for case in cases]),
        optimum=convex["optimum"],
        low=low,
        least=errors.min(),
        most=errors.max(),
    )
