"""Progress in calls: in the columns of PyMC's bar, and in the log where no bar can be seen.

PyMC hears from a chain only at the end of an iteration, which can take hours. So a chain posts its
status after each call, and the bar's columns read that whenever they are drawn.
"""

import contextlib
import json
import logging
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import Progress, ProgressColumn, Task
from rich.table import Column
from rich.text import Text

from pymc_ada.compat import Given
from pymc_ada.evaluation.evaluator import Evaluator
from pymc_ada.model.target import Target
from pymc_ada.tuning.trained import Stage, Status

_log = logging.getLogger("pymc.ada")
_POST_SECONDS = 0.2  # About as often as the bar is drawn.
_POST_GROWTH = 1.005  # Of the calls, so that a chain's last post is that near its total.
_LOG_SECONDS = 60.0  # Between lines. A run that is shorter needs none.
_MOST_SHOWN = 10  # Numbers of one variable, in a line of the log.
_SHORT: Any = {"float": "{:.4g}".format}
_LONG_NUMBER = 1e5  # It would not fit a column.
_HEADINGS = {
    "ada_stage": "Phase",
    "ada_calls": "Calls",
    "ada_failures": "Failed",
    "ada_best": "Best logp",
    "ada_error": "Error",
    "ada_rate": "Accept rate",
}
# The columns that a narrow terminal keeps, the most needed first. All others come after these.
_RANKS = ["Progress", "Draw", "Calls", "Phase", "Elapsed", "Best logp", "Error", "Remaining"]
_WIDER_THAN_HEADING = {"Phase": len("ascent 100"), "Speed": len("1000.00 draws/s")}
_MARGIN = 3  # Between two columns of PyMC's table.


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}f}" if abs(value) < _LONG_NUMBER else f"{value:.2g}"


def _phase(stage: int) -> str:
    return "stored" if stage < 0 else Stage(stage).name.lower()


def fields_of(stats: dict[str, Any]) -> dict[str, Any]:
    """Fill our columns from an iteration's stats, for a bar that cannot read the board."""
    error = stats["surrogate_error"]
    return {
        "ada_stage": _phase(stats["stage"]),
        "ada_calls": stats["calls_so_far"],
        "ada_error": _number(error, 2) if error >= 0 else "",
        "ada_rate": _number(stats["acceptance_so_far"], 2),
    }


class Board:
    """The latest fields of each chain. One in a process of its own posts them in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._process = folder, os.getpid()
        self._posted: dict[int, dict[str, Any]] = {}

    def clear(self) -> None:
        self._posted = {}

    def post(self, chain: int, fields: dict[str, Any]) -> None:
        if os.getpid() == self._process:
            self._posted[chain] = fields
            return
        with contextlib.suppress(OSError):  # Progress is not worth a run.
            unfinished = self._folder / f"progress-{chain}.new"
            unfinished.write_text(json.dumps(fields))
            unfinished.replace(unfinished.with_suffix(""))

    def read(self, chain: int) -> dict[str, Any]:
        with contextlib.suppress(OSError, ValueError):
            path = self._folder / f"progress-{chain}"
            return self._posted.get(chain) or json.loads(path.read_text())
        return {}


class _LiveColumn(ProgressColumn):
    def __init__(self, board: Board, field: str, chains: int) -> None:
        super().__init__(Column(_HEADINGS[field]))
        self._board, self._field, self._chains = board, field, chains
        self._bars: set[int] = set()  # Those seen. A combined one is alone.

    def render(self, task: Task) -> Text:
        self._bars.add(bar := task.fields.get("task_idx", 0))
        posted, known = self._board.read(bar), task.fields
        if self._field == "ada_calls" and len(self._bars) == 1:
            calls = sum(self._board.read(k).get("ada_calls", 0) for k in range(self._chains))
            posted = posted | {"ada_calls": calls}
        is_newer = posted.get("ada_calls", 0) >= known["ada_calls"]
        fields = (
            known | posted if is_newer else posted | {k: v for k, v in known.items() if v != ""}
        )
        return Text(str(fields.get(self._field, "")))


def columns(board: Board, chains: int) -> tuple[list[Any], dict[str, list[Any]]]:
    """Return our columns of the bar and their first values, as PyMC asks when a run begins."""
    board.clear()
    first: dict[str, list[Any]] = {field: [""] * chains for field in _HEADINGS}
    live = [_LiveColumn(board, field, chains) for field in _HEADINGS]
    return live, first | {"ada_calls": [0] * chains}


def has_our_columns(given: Given) -> bool:
    return any(isinstance(column, _LiveColumn) for column in given["progress_columns"])


def fit_to_console(create: Callable[..., Progress], given: Given) -> Progress:
    """Create PyMC's bar with only those columns that fit one line, each as wide as it needs."""
    bar: Any = create(**given)
    headings = {column: str(column.get_table_column().header) for column in bar.columns}
    ranks = {heading: k for k, heading in enumerate(_RANKS)}
    room, kept = bar.console.width - 1, []
    for column, heading in sorted(headings.items(), key=lambda x: ranks.get(x[1], len(ranks))):
        if (width := _WIDER_THAN_HEADING.get(heading, len(heading)) + _MARGIN) <= room:
            room -= width
            kept.append(column)
            own = column.get_table_column()
            own.no_wrap, own.ratio = True, 1 if heading == "Progress" else None
    if kept and getattr(kept[0], "bar_width", None):  # PyMC 5's would push the others out.
        kept[0].bar_width = min(kept[0].bar_width, len("Progress") + room)
    bar.columns = tuple(column for column in headings if column in kept)
    return bar


class _Counts(NamedTuple):
    reported: int  # By the stats, which include the calls of a checkpoint.
    made: int  # By the evaluator, at the same time.


class Reporter:
    """Posts and logs one chain's progress. It only reads the chain, so it can change no draw."""

    def __init__(
        self, name: str, chain: int, evaluator: Evaluator, board: Board, target: Target
    ) -> None:
        self._target = target
        self._name, self._chain, self._evaluator, self._board = name, chain, evaluator, board
        self._counts, self._best, self._draws = _Counts(0, 0), -math.inf, 0
        console = Console()
        self._logs = not (console.is_terminal or console.is_jupyter)
        self._posted, self._posted_calls, self._logged = -math.inf, 0, time.monotonic()

    @property
    def _made(self) -> int:
        evaluator = self._evaluator
        return evaluator.calls + evaluator.discarded + evaluator.started

    def _describe(self, point: np.ndarray) -> str:
        return ", ".join(
            f"{name}={np.array2string(x, separator=', ', threshold=_MOST_SHOWN, formatter=_SHORT)}"
            for name, x in self._target.natural(point).items()
        )

    def end_iteration(self, stats: dict[str, Any], status: Status, tuning: bool) -> None:
        self._counts = _Counts(stats["calls_so_far"], self._made)
        self._draws += not tuning
        if self._best < (value := stats["proposal_loglik"] + stats["proposal_log_prior"]):
            self._best = value
        self.update(status)

    def update(self, status: Status) -> None:
        now, calls = time.monotonic(), self._counts.reported + self._made - self._counts.made
        if now < self._posted + _POST_SECONDS and calls <= _POST_GROWTH * self._posted_calls:
            return
        self._posted, self._posted_calls, self._best = now, calls, max(self._best, status.best)
        fields = {
            "ada_stage": f"ascent {status.ascent}" if status.ascent else _phase(status.stage),
            "ada_calls": calls,
            "ada_failures": f"{status.failures:.0%}" if status.failures > 0 else "",
            "ada_best": _number(self._best, 1) if self._best > -math.inf else "",
            "ada_error": _number(status.error, 2) if status.error >= 0 else "",
        }
        self._board.post(self._chain, fields)
        # A bar has no room for parameters, so a search is logged beside one too.
        is_logged = self._logs or (status.ascent and self._chain == 0)
        if is_logged and now >= self._logged + _LOG_SECONDS:
            self._logged = now
            phase = f"{self._draws:,} draws" if self._draws else fields["ada_stage"]
            parts = [*["search"] * bool(status.ascent), phase, f"{fields['ada_calls']:,} calls"]
            parts += [f"{fields['ada_failures']} failed"] * bool(fields["ada_failures"])
            parts += [f"best log posterior {fields['ada_best']}"] * bool(fields["ada_best"])
            parts += [f"surrogate error {fields['ada_error']}"] * bool(fields["ada_error"])
            if status.best_point is not None:
                parts.append(f"at {self._describe(status.best_point)}")
            _log.info(f"{self._name}, chain {self._chain}: {', '.join(map(str, parts))}.")
