"""One BLAS thread for the fits on the host, and the user's own setting for the user's code.

Threads make small factorisations slower, above all on a busy machine, and would let the number of
cores change the draws. But the setting may belong to the whole process, and only the thread that
changed it can be sure to change it back. So it is changed only in the fits of a lone call.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

from stereojax.core.threads import is_worker

_PATIENCE = 60.0  # seconds that a new call waits for another's fit to end


class _Limit:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._is_fitting: dict[int, bool] = {}  # for each thread that is in a call
        self._libraries: Any = None
        self._applied = contextlib.ExitStack()
        self._owner: int | None = None

    @contextlib.contextmanager
    def during(self, is_fitting: bool) -> Iterator[None]:
        if is_worker():  # the call that it works for has made the choice
            yield
            return
        before = self._is_fitting.get(threading.get_ident())
        try:
            self._set(is_fitting)
            yield
        finally:
            self._set(before)

    def _set(self, is_fitting: bool | None) -> None:
        thread = threading.get_ident()
        with self._changed:
            self._is_fitting.pop(thread, None)
            if is_fitting is not None:
                self._is_fitting[thread] = is_fitting
            is_wanted = self._is_fitting == {thread: True}
            if is_wanted and self._owner is None:
                # Finding them is slow, and the fits use only NumPy's, which is loaded by now.
                self._libraries = self._libraries or threadpoolctl.ThreadpoolController()
                self._applied.enter_context(self._libraries.limit(limits=1, user_api="blas"))
                self._owner = thread
            elif not is_wanted and self._owner == thread:
                self._applied.close()
                self._owner = None
                self._changed.notify_all()
            self._changed.wait_for(lambda: self._owner in (None, thread), _PATIENCE)


_LIMIT = _Limit()


@contextlib.contextmanager
def host_numerics() -> Iterator[None]:
    """NumPy as the fits need it: on one thread, and silent about overflow, which they check for."""
    with np.errstate(all="ignore"), _LIMIT.during(is_fitting=True):
        yield


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """A stretch in which the user's density or layer may run."""
    with _LIMIT.during(is_fitting=False):
        yield
