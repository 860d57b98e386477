"""Messages and progress bars, on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TextIO

from tqdm import tqdm

from lic_zoo._utils.text import printable

Progress = Callable[[str, int, int], None]
"""A progress callback. It receives the task's name, the units finished and the total units."""


_LAYOUT = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"


def say(message: str, file: TextIO | None = None) -> None:
    """Print a message above any progress bars, by default to standard error."""
    tqdm.write("\n".join(map(printable, message.split("\n"))), file or sys.stderr)


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def has_display() -> bool:
    """Return True if progress bars can be shown: on a terminal or in a notebook."""
    return sys.stderr.isatty() or in_notebook()


@contextlib.contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Yield `report(what, done, total, note="")`, which draws one progress bar per task.

    Nothing is drawn unless standard error is a terminal or the code runs in a notebook.
    """
    bars: dict[str, tqdm] = {}

    def report(what: str, done: float, total: float, note: str = "") -> None:
        if not has_display():
            return
        if what not in bars:
            leave = in_notebook() and not bars
            bars[what] = tqdm(desc=what, total=total, bar_format=_LAYOUT, leave=leave)
        bars[what].set_postfix_str(printable(note), refresh=False)
        bars[what].update(min(done, total) - bars[what].n)
        if done >= total:
            bars.pop(what).close()

    try:
        yield report
    finally:
        for bar in reversed(bars.values()):
            bar.close()
