"""Progress bars for compiled loops. This is the library's only host callback."""

import importlib.util
from typing import Any

import jax


def check_progress(progress: Any) -> bool:
    """The `progress` argument, after a check that a bar can be drawn."""
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ImportError("`progress=True` needs tqdm. Run `pip install 'fgjax[progress]'`.")
    return bool(progress)


def open_bar(total: int, title: str, unit: str) -> Any:
    """A bar for a terminal or a notebook, whichever this is."""
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=title, unit=unit)


class Bar:
    """A bar that traced code moves. Each run of the compiled code opens a new one."""

    def __init__(self, title: str, unit: str = "round") -> None:
        self.title, self.unit = title, unit
        self.bar: Any = None

    def show(self, count: Any, total: Any, done: Any, **figures: Any) -> None:
        """Move the bar to `count` of `total`, with some figures, and close it when `done`."""
        jax.debug.callback(self._draw, *jax.lax.stop_gradient((count, total, done, figures)))

    def _draw(self, count: Any, total: Any, done: Any, figures: dict[str, Any]) -> None:
        if self.bar is None:
            self.bar = open_bar(int(total), self.title, self.unit)
        self.bar.set_postfix({name: f"{float(x):.2e}" for name, x in figures.items()}, False)
        self.bar.update(int(count) - self.bar.n)
        if done:
            self.bar.total = self.bar.n
            self.bar.close()
            self.bar = None
