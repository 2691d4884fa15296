"""Progress, with the time left: a bar on a terminal, and a line now and then in a log."""

import sys
from typing import Any

from tqdm import tqdm

_LOG_INTERVAL = 10.0  # seconds between lines; a shorter one shows life sooner, and fills the log faster
_LOG_LINE = "{desc}: {n_fmt} of {total_fmt}{unit} ({percentage:.0f}%), {elapsed} gone, {remaining} left"


class _LogLines(tqdm):
    """Prints a new line where a bar would be redrawn."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:  # else it is being cleared
            print(self, file=sys.stderr, flush=True)
        return False


def progress_bar(label: str, total: int, shown: bool, unit: str, done: int = 0) -> Any:
    """A `tqdm` on standard error that counts from `done` to `total`, and is silent unless `shown`."""
    settings: dict[str, Any] = {"desc": label, "total": total, "unit": f" {unit}", "initial": done, "leave": False}
    if sys.stderr.isatty():
        return tqdm(disable=not shown, **settings)
    return _LogLines(disable=not shown, bar_format=_LOG_LINE, mininterval=_LOG_INTERVAL, miniters=1, **settings)
