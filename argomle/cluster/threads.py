"""One BLAS thread in each process: the parallelism is over tasks."""

import contextlib
import os
from collections.abc import Iterator, Mapping

from threadpoolctl import threadpool_limits

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the length of the block."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def one_thread(preload: bool) -> Iterator[None]:
    """Limit this process and its children. A BLAS first loaded in the block would stay limited: hence `preload`."""
    if preload:
        import scipy.linalg  # noqa: F401
    with threadpool_limits(1), environment(ONE_THREAD):
        yield
