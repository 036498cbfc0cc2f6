"""One chain's share of `max_calls=`."""

import math
from dataclasses import dataclass

TRAINING_SHARE = 0.75  # Of the cap, that the search and the training may take. Draws need the rest.


class CapReachedError(Exception):
    """The chain may not make the calls that it has asked for."""


@dataclass
class CallCap:
    """What the chains share is taken off first, and each gets an equal part of the rest.

    So no chain needs to know what another has done. Calls in a checkpoint count too.
    """

    total: float = math.inf
    chains: int = 1
    shared: int = 0
    own: int = 0

    @property
    def is_set(self) -> bool:
        return self.total < math.inf

    @property
    def part(self) -> float:
        return (self.total - self.shared) // self.chains if self.is_set else math.inf

    @property
    def left(self) -> float:
        return self.part - self.own

    def spend(self, calls: int) -> None:
        """Count calls before they are made, or raise if they would pass the cap."""
        if calls > max(self.left, 0):
            raise CapReachedError
        self.own += calls
