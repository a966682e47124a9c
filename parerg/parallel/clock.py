"""The clock by which ranks that work separately meet to report their progress."""

import time

# Seconds between two meetings. A signal is obeyed at the next one, and each costs a sum over ranks.
PERIOD = 1.0


class Clock:
    """Tells when `PERIOD` has passed since the last meeting."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        """Note that a meeting has just ended."""
        self._last = time.monotonic()

    def is_due(self) -> bool:
        """Return whether it is time for the next meeting."""
        return time.monotonic() - self._last >= PERIOD
