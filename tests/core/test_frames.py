import threading

import numpy as np
import pytest

from jbhc._core.frames import InMemory, Mapped
from jbhc._util.errors import InputError
from jbhc._util.limits import THREADS, worked_ahead


def test_work_keeps_its_order_stays_little_ahead_and_leaves_no_thread():
    begun, threads = [], threading.active_count()
    values = worked_ahead(lambda item: begun.append(item) or item, range(100))
    assert [next(values) for _ in range(10)] == list(range(10))
    values.close()
    assert len(begun) <= 10 + THREADS and threading.active_count() <= threads


def test_work_within_work_takes_no_further_threads():
    def threads_used(_):
        return {threading.get_ident(), *worked_ahead(lambda _: threading.get_ident(), range(4))}

    assert all(len(used) == 1 for used in worked_ahead(threads_used, range(4)))


def test_a_refusal_in_a_later_block_reaches_the_reader(monkeypatch):
    def checked(block):
        if block.max() > 5:
            raise InputError("too large")
        return block

    monkeypatch.setattr("jbhc._core.frames.RAYS_AT_ONCE", 1)
    with pytest.raises(InputError, match="too large"):
        Mapped(InMemory(np.arange(8.0).reshape(8, 1, 1)), checked).gather()
