"""Progress, with the time left: a bar on a terminal, and a line now and then in a log."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 10.0  # seconds


class _Lines(tqdm):
    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:  # else it is being cleared
            print(self, file=sys.stderr, flush=True)
        return False


def progress_bar(label: str, total: int, shown: bool, unit: str, done: int = 0) -> Any:
    settings: dict[str, Any] = {"desc": label, "total": total, "unit": f" {unit}", "initial": done, "leave": False}
    if sys.stderr.isatty():
        return tqdm(disable=not shown, **settings)
    line = "{desc}: {n_fmt} of {total_fmt}{unit} ({percentage:.0f}%), {elapsed} gone, {remaining} left"
    return _Lines(disable=not shown, bar_format=line, mininterval=_LOG_INTERVAL, miniters=1, **settings)
