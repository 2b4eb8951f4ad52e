"""Write docs/training_benchmarks.md from the stored results: `python -m bench.training_report`."""

import itertools
import json
from pathlib import Path
from statistics import mean

from bench import training_constrained_report
from bench.report import RESULTS, table

PAGE = Path(__file__).parents[1] / "docs" / "training_benchmarks.md"
ADAMW, MUON, SHORT_MUON = "AdamW with decay", "Muon with decay", "Muon with decay, 300 steps"
MATRIX_OPTIMIZERS = "`accelerated_muon`", "`accelerated_shampoo`"
TITLES = {
    "transformer": "Transformer, width 64",
    "wide transformer": "Transformer, width 96",
    "cnn": "CNN",
    "mlp": "MLP",
}

TEXT = """\
# Training benchmarks

How the optimizers of [`fg.optim`](training.md) compare with optax's on held-out loss. The models
are small and ran on a CPU, so the results may not carry over to large ones.
`python -m bench.training_report` writes this page from the results in `bench/results/`. The last section
is on [training under constraints](#under-constraints).

## Summary

The matrix optimizers with their defaults, `weight_decay=0.1`, and the best of the rates 0.025, 0.05
and 0.1. The peers are tuned. The target is AdamW's held-out loss after 600 steps. A speed-up below
1 and a positive difference in loss are results against `fg.optim`.

{summary}

Both need fewer steps than AdamW and end about level with Muon, without knowing the length of the run.
Their steps cost more, so the gain in time is smaller, and on the MLP they lose by the clock. On the
transformers neither halves AdamW's steps, and on no task is either 1.5 times as fast.

Their defaults were chosen on small character transformers, the one of width 64 among them. The CNN, the
MLP and the wider transformer had no part in that. The defaults of the other optimizers in `fg.optim`
were chosen on training loss, on tasks like these.

## Results

A loss is the mean held-out cross-entropy over three seeds, and ± is half their range. Bold marks the
lowest. A dash means that the target was not reached. "State" is the optimizer's memory in copies of
the parameters. A row marked "defaults" tunes only the rate. The two `accelerate` rows are not tuned:
one wraps optax's Muon with every default, and the other follows
[the manual](training.md#wrapping-your-own-learner).

{tasks}

## Method

`taskset -c 0 python -m bench.training` takes about 40 minutes, and `--cache FILE` lets it resume.
It ran on one core of an AMD EPYC, with {versions}.

| Task | Model | Data | Batch |
|---|---|---|---|
| Transformer | Two pre-norm blocks, heads of width 32, a context of 32 characters | The source of Python's standard library | 32 windows |
| CNN | Three strided convolutions of 32 channels, and a dense layer | MNIST-1D, 40,000 training examples | 128 |
| MLP | Two hidden layers of 128 | The same | 128 |

- **Data.** Tuning reads a validation set, and the tables report a separate held-out set. The text's
  three sets come from different files, and no validation or held-out window occurs in the training
  text. A seed fixes the first parameters and the batches for every optimizer.
- **Tuning.** Each optimizer with a rate gets seven runs on the first seed. The rate is doubled or
  halved until the best lies between two others. The remaining runs each change one other setting,
  such as the warm-up, the momentum, the weight decay or AdamW's linear or cosine decay. The best
  is then run on all three seeds.
  `bench/training_optimizers.py` lists them, and the results file has every trial. So short a search
  leaves each optimizer somewhat below its best.
- **The wider transformer** gets four runs, for the rate alone. The peers and `accelerated_adamw` keep
  their other settings from width 64. The two matrix optimizers use their defaults.
- **Muon with decay** is `optax.contrib.muon` with a linear decay. It gives Adam the same leaves as
  `accelerated_muon` does.
- **Steps to the target.** An optimizer with a decay is tuned for its length, and only the end of its
  run counts. Muon's figure is interpolated between its runs of 300 and 600 steps. The others are
  evaluated every 50 steps of one run, and their mean curve is interpolated.
- **Time** is the process's CPU time on one pinned core, gradient included and compiling excluded.
  The optimizers take turns at 50 steps in one short run, and the median counts. Other work shared
  the machine, so times that differ by a tenth should be read as equal. Seconds to the target are
  steps times the time of a step.

{constrained}"""  # noqa: E501


def curve(result):
    """The mean held-out loss by step."""
    return {int(step): mean(losses) for step, losses in result["held_out"].items()}


def steps_to(target, losses):
    """Where a curve first reaches the target, by linear interpolation; None if it never does."""
    points = sorted(losses.items())
    if points[0][1] <= target:
        return points[0][0]
    for (before, high), (after, low) in itertools.pairwise(points):
        if low <= target:
            return before + (after - before) * (high - target) / (high - low)
    return None


def progress(name, results):
    """An optimizer's curve, and its steps and seconds to AdamW's last loss."""
    losses = curve(results[name]) | (curve(results[SHORT_MUON]) if name == MUON else {})
    steps = steps_to(curve(results[ADAMW])[600], losses)
    return losses, steps, steps and steps * results[name]["step_seconds"]


def shown(value, form):
    return "–" if value is None else format(value, form)


def task_table(results):
    best = min(curve(result).get(600, float("inf")) for result in results.values())
    rows = []
    for name, result in results.items():
        if name == SHORT_MUON:
            continue
        (losses, steps, seconds), last = progress(name, results), result["held_out"]["600"]
        loss = f"**{best:.3f}**" if losses[600] == best else f"{losses[600]:.3f}"
        at_most = "≤ " if steps == min(losses) and name != ADAMW else ""
        rows.append(
            {
                "Optimizer": name,
                "Rate": result["rate"] or None,
                "Loss at 300": f"{losses[300]:.3f}" if 300 in losses else None,
                "At 400": f"{losses[400]:.3f}" if 400 in losses else None,
                "At 600": f"{loss} ± {(max(last) - min(last)) / 2:.3f}",
                "Steps to target": at_most + shown(steps, ".0f"),
                "ms a step": f"{1e3 * result['step_seconds']:.2f}",
                "Seconds to target": at_most + shown(seconds, ".2f"),
                "State": f"{result['copies']:.1f}",
            }
        )
    return table(rows)


def summary_row(title, name, results):
    losses, steps, seconds = progress(f"{name}, defaults", results)
    _, adamw_steps, adamw_seconds = progress(ADAMW, results)
    return {
        "Task": title,
        "Optimizer": name,
        "Speed-up over AdamW, in steps": shown(steps and adamw_steps / steps, ".2f"),
        "In time": shown(seconds and adamw_seconds / seconds, ".2f"),
        "Loss at 600 minus AdamW's": f"{losses[600] - curve(results[ADAMW])[600]:+.3f}",
        "Minus Muon's": f"{losses[600] - curve(results[MUON])[600]:+.3f}",
    }


def page() -> str:
    """The whole page, as Markdown."""
    stored = json.loads((RESULTS / "training.json").read_text(encoding="utf-8"))
    tasks = {title: stored["tasks"][key] for key, title in TITLES.items()}
    summary = [
        summary_row(title, name, task["optimizers"])
        for title, task in tasks.items()
        for name in MATRIX_OPTIMIZERS
    ]
    sections = (
        f"### {title}\n\n{task['parameters']:,} parameters.\n\n{task_table(task['optimizers'])}"
        for title, task in tasks.items()
    )
    versions = ", ".join(f"{name} {version}" for name, version in stored["versions"].items())
    return TEXT.format(
        summary=table(summary),
        tasks="\n\n".join(sections),
        versions=versions,
        constrained=training_constrained_report.section(),
    )


def main():
    PAGE.write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    main()
