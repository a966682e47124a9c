"""Progress on a clock that the tests set."""

import io

import pytest

from parerg.cli.progress import Progress
from parerg.methods.contract import Level


class Watched:
    def __init__(self, width=None):
        self.now, self.stream = 0.0, io.StringIO()
        self.progress = Progress(self.stream, width, clock=lambda: self.now)

    def tick(self, now, fraction, task="level 0"):
        self.now = now
        self.progress.tick(task, fraction)

    @property
    def text(self):
        return self.stream.getvalue()


def test_a_log_gets_plain_lines_with_the_time_left():
    log = Watched()
    for now in range(11):
        log.tick(now, now / 100)
    log.progress.level(Level(0, 4096, 100, 0.1, -1.0, 10.0), state=None)
    assert log.text.splitlines() == [
        "[00:05] level 0: 5%, 01:35 left",
        "[00:10] level 0: 10%, 01:30 left",
        "[00:10] level 0 of dimension 4096 is finished",
    ]


def test_a_continued_task_is_timed_from_where_it_was_taken_up():
    log = Watched()
    log.tick(0, 0.8)
    log.tick(10, 0.9)
    assert log.text == "[00:10] level 0: 90%, 00:10 left\n"


def test_the_log_of_a_week_is_short():
    log, week = Watched(), 7 * 86400
    for now in range(0, week, 20):
        log.tick(now, now / week)
    assert 1000 < len(log.text.splitlines()) < 1100


@pytest.mark.parametrize("width", [20, 80])
def test_a_bar_fits_its_terminal_and_is_erased(width):
    terminal = Watched(width)
    terminal.tick(0, 0.0)
    terminal.tick(30, 0.5)
    bar = terminal.text.removeprefix("\r").removesuffix("\x1b[K")
    assert bar.startswith("level 0  50%|") and len(bar) < width
    assert width < 80 or bar.endswith("00:30 gone, 00:30 left")
    terminal.progress.say("a line")
    assert terminal.text.endswith("\r\x1b[Ka line\n")


def test_a_full_log_does_not_end_the_run():
    with io.TextIOWrapper(io.FileIO("/dev/full", "w"), write_through=True) as device:
        progress = Progress(device)
        progress.say("a line")
    assert progress.stream is None
