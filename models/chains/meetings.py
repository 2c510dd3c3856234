"""When the processes of a run tell each other whether to stop, and whether to save."""

import sys
import time

from gputensor.models.running.team import Team

# A meeting makes all wait for the slowest, and a GPU for its queue.
_SECONDS_APART = 0.5


class Meetings:
    def __init__(self, team: Team, sweeps: int, longest_wait: float) -> None:
        self.team, self.seconds = team, min(_SECONDS_APART, longest_wait)
        self.last, self.apart, self.held_at = sweeps, 1, time.monotonic()

    def sweeps_until_next(self, sweeps: int) -> int:
        return sys.maxsize if self.team.size == 1 else self.last + self.apart - sweeps

    def decide(self, sweeps: int, stop: bool, save: bool) -> tuple[bool, bool]:
        """What all do after this sweep. One's wish waits for the next meeting, and is enough."""
        if self.team.size == 1:
            return stop, save
        if sweeps < self.last + self.apart:
            return False, False
        pace = self.apart / max(time.monotonic() - self.held_at, 1e-6)
        wishes = self.team.collect((stop, save, min(int(pace * self.seconds), 2 * self.apart)))
        stops, saves, gaps = zip(*wishes, strict=True)
        self.last, self.apart, self.held_at = sweeps, max(min(gaps), 1), time.monotonic()
        return any(stops), any(saves)
