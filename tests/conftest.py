import os

# The tests own their process. Single precision is tested in subprocesses.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
