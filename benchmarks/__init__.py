"""Speed, memory and accuracy beside peers. Run `python -m benchmarks` on a quiet machine."""

import os

# Memory is measured in a second process, which on a GPU must find room beside the first.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
