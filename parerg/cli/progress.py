"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import time
from collections.abc import Callable
from typing import TextIO

from tqdm import tqdm

from parerg.cli.terminal import ERASE_LINE
from parerg.methods.contract import Level, Monitor, State

_REDRAW = 0.1  # seconds between two drawings of the bar
_FIRST_LINES = 5.0  # seconds between lines, growing with the task's age ...
_LATE_LINES = 600.0  # ... up to this, so that a week's log stays short


class Progress(Monitor):
    """Shows a run on `stream`, or nowhere if that is None. `width` is a terminal's.

    `check` is called at each tick, and may end the run by an exception.
    """

    def __init__(
        self,
        stream: TextIO | None,
        width: int | None = None,
        clock: Callable[[], float] = time.monotonic,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.stream, self.width, self.clock, self.check = stream, width, clock, check
        self.began = self.shown = clock()
        self.task = ""
        # A continued task starts part-way, so its rate is measured from where we first saw it.
        self.first = (self.began, 0.0)
        self.fraction = 0.0
        self.drawn = False

    def tick(self, task: str, fraction: float, state: Callable[[], State] | None = None) -> None:
        self.check()
        now, fraction = self.clock(), min(max(fraction, 0.0), 1.0)
        if task != self.task or fraction < self.fraction:
            self.task, self.first = task, (now, fraction)
        self.fraction = fraction
        age, gained = now - self.first[0], fraction - self.first[1]
        pause = _REDRAW if self.width else min(max(_FIRST_LINES, age / 10), _LATE_LINES)
        if now - self.shown < pause:
            return
        self.shown = now
        left = f", {duration(age * (1 - fraction) / gained)} left" if gained > 0 else ""
        if self.width:
            self._draw(self.width - 1, f"{duration(now - self.began)} gone{left}")
        else:
            self.say(f"{task}: {fraction:.0%}{left}")

    def level(self, level: Level, state: Callable[[], State]) -> None:
        self.task = ""
        if not self.width:  # on a terminal the table of levels follows the bar
            self.say(f"level {level.index} of dimension {level.dim} is finished")

    def restart(self, reason: str) -> None:
        self.task = ""
        self.say(f"starting again from level 0: {reason}")

    def say(self, text: str) -> None:
        """Write a line that stays. In a log it begins with the time since the start."""
        stamp = "" if self.width else f"[{duration(self.clock() - self.began)}] "
        self.show(stamp + text)

    def show(self, text: str) -> None:
        """Write lines that stay, with no time before them."""
        self.clear()
        self._write(f"{text}\n")

    def clear(self) -> None:
        """Remove the bar."""
        if self.drawn:
            self._write(ERASE_LINE)
            self.drawn = False

    def _draw(self, columns: int, times: str) -> None:
        bar = tqdm.format_meter(
            self.fraction,
            1.0,
            0.0,
            ncols=columns,
            prefix=self.task,
            ascii=not str(getattr(self.stream, "encoding", "")).lower().startswith("utf"),
            bar_format="{desc} {percentage:3.0f}%|{bar}| " + times,
        )
        self._write(f"\r{bar}\x1b[K")
        self.drawn = True

    def _write(self, text: str) -> None:
        if self.stream is None:
            return
        try:
            self.stream.write(text)
            self.stream.flush()
        except OSError:  # a full log or a closed terminal must not cost the run
            self.stream = None


def duration(seconds: float) -> str:
    """Return a time as MM:SS, or as H:MM:SS."""
    return tqdm.format_interval(round(seconds))
