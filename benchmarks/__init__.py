"""Speed and memory, each as a ratio of two measurements from one run."""

import tasks  # noqa: F401  (limits BLAS threads before NumPy loads, as the evagg command does)
