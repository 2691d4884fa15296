"""Progress, with the time left: a bar on a terminal, and a line now and then in a log."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 10.0  # seconds


def progress_bar(label: str | None, total: int, shown: bool, unit: str = "it", done: int = 0) -> Any:
    settings: dict[str, Any] = {"desc": label, "total": total, "unit": unit, "initial": done, "disable": not shown}
    if sys.stderr.isatty():
        return tqdm(leave=False, **settings)
    line = "{desc}: {n_fmt} of {total_fmt} {unit}, {elapsed} gone, {remaining} left\n"
    return tqdm(
        bar_format=line, mininterval=_LOG_INTERVAL, maxinterval=_LOG_INTERVAL, miniters=1, leave=False, **settings
    )
