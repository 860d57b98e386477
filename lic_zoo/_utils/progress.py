"""Messages and progress bars, on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from lic_zoo._utils.text import printable

Progress = Callable[[str, int, int], None]
"""Is told what is being done, how many units are done, and how many there are."""


def say(message: str) -> None:
    print(*map(printable, message.split("\n")), sep="\n", file=sys.stderr)


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def has_display() -> bool:
    return sys.stderr.isatty() or in_notebook()


@contextlib.contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Yield `report(what, done, total, note="")`, which draws bars if anyone can see them."""
    bars = _Bars()
    try:
        yield bars.report
    finally:
        bars.close()


class _Bars:
    def __init__(self) -> None:
        self._terminal: Any = None
        self._open: dict[str, Any] = {}

    def report(self, what: str, done: float, total: float, note: str = "") -> None:
        # Short jobs never report, and so never pay for the imports.
        if in_notebook():
            self._in_notebook(what, done, total, note)
        elif sys.stderr.isatty():
            self._on_terminal(what, done, total, note)

    def _in_notebook(self, what: str, done: float, total: float, note: str) -> None:
        from tqdm import tqdm  # rich's bars need ipywidgets there.

        if what not in self._open:
            layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
            self._open[what] = tqdm(desc=what, total=total, bar_format=layout, leave=not self._open)
        bar = self._open[what]
        bar.set_postfix_str(note, refresh=False)
        bar.update(min(done, total) - bar.n)
        if done >= total:
            self._open.pop(what).close()

    def _on_terminal(self, what: str, done: float, total: float, note: str) -> None:
        if self._terminal is None:
            from rich import console, progress

            self._terminal = progress.Progress(
                *progress.Progress.get_default_columns(),
                progress.TextColumn("{task.fields[note]}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=sys.stdout.isatty(),
            )
            self._terminal.start()
        if what not in self._open:
            self._open[what] = self._terminal.add_task(what, note=note)
        self._terminal.update(self._open[what], completed=done, total=total, note=note)
        if done >= total:
            self._terminal.remove_task(self._open.pop(what))

    def close(self) -> None:
        if self._terminal is not None:
            self._terminal.stop()
        else:
            for bar in self._open.values():
                bar.close()
