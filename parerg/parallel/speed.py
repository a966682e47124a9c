"""How fast this processor is. NumPy is imported late, so that `parerg doctor` can miss it."""

import time

MODEL_RATE = 45.0  # Gflop/s of dgemm on the core that the methods' cost models describe
# Beyond this factor a rate tells of the BLAS, and no longer of the processor.
WIDEST_FACTOR = 3.0


def dgemm_rate(n: int = 600) -> float:
    """Gflop/s of one thread. Processor time is used, so that a busy machine does not count."""
    import numpy as np
    from scipy.linalg.blas import dgemm
    from threadpoolctl import threadpool_limits

    a = np.ones((n, n), order="F")
    seconds = []
    with threadpool_limits(1):
        for _ in range(5):
            began = time.thread_time()
            dgemm(1.0, a, a)
            seconds.append(time.thread_time() - began)
    return 2e-9 * n**3 / max(min(seconds), 1e-6)


def slowness() -> float:
    """The seconds that this core takes for one second of a cost model."""
    return min(max(MODEL_RATE / dgemm_rate(), 1 / WIDEST_FACTOR), WIDEST_FACTOR)
