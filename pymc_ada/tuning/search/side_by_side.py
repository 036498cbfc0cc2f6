"""Running several generators of batches as one, so that their calls share rounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ada.evaluation.likelihood import Estimate
from pymc_ada.tuning.search.objective import Batches, T


class SideBySide:
    """Runs tasks together. Each batch holds the next one of every task, in the order of adding."""

    def __init__(self) -> None:
        self._tasks: list[tuple[Batches[Any], np.ndarray]] = []
        self.results: list[Any] = []  # Of the tasks that have ended, for the owner to take.

    def __len__(self) -> int:
        """The tasks whose results have not been taken."""
        return len(self._tasks) + len(self.results)

    def add(self, task: Batches[Any], estimates: Any = None) -> None:
        try:
            self._tasks.append((task, task.send(estimates)))
        except StopIteration as end:
            self.results.append(end.value)

    def _round(self, own: Sequence[np.ndarray] = ()) -> Batches[Sequence[Estimate]]:
        """Returns the estimates at the `own` points."""
        tasks, self._tasks = self._tasks, []
        estimates = yield np.vstack([*(points for _, points in tasks), *own])
        for task, points in tasks:
            self.add(task, estimates[: len(points)])
            estimates = estimates[len(points) :]
        return estimates

    def next_result(self) -> Batches[Any]:
        while not self.results:
            yield from self._round()
        return self.results.pop(0)

    def beside(self, main: Batches[T]) -> Batches[T]:
        """Run `main` to its end, while the tasks go on."""
        estimates: Any = None
        while True:
            try:
                points = main.send(estimates)
            except StopIteration as end:
                return end.value
            estimates = yield from self._round([points])
