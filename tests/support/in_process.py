"""Workers that run each job at once in the test's own process: no start-up, and patches reach the job."""

import pickle
from concurrent.futures import Future
from contextlib import AbstractContextManager


class InProcess(AbstractContextManager):
    """A substitute for `Workers`. It ignores timeouts, and `submit` raises any exception of the job."""

    count = 1
    process_ids = ()

    def __init__(self, *_, **__):
        pass

    def submit(self, request, *_):
        function, arguments = pickle.loads(request)
        future = Future()
        future.set_result((function(*arguments), None))
        return future

    def cancel(self, future):
        pass

    def close(self):
        pass

    def __exit__(self, *_):
        pass
