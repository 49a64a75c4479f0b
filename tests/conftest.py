import gc
import os
from importlib.metadata import version

import pytest

# The tests own their process. Single precision is tested in subprocesses.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # most of their time is compiling
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read these
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("MPLBACKEND", "Agg")

# These more than halve the time of a compilation. jaxlib aborts on a flag that it does not know,
# so each is given only to the versions on which it was tried.
XLA_FLAGS = {
    "0.10": "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false",
    "0.12": "--xla_cpu_parallel_codegen_split_count=1",
}
os.environ.setdefault("XLA_FLAGS", XLA_FLAGS.get(".".join(version("jaxlib").split(".")[:2]), ""))

# Traces are many small objects that live long, which the collector would go over again and again.
gc.set_threshold(500_000, 20, 20)


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()  # The last collections would otherwise go over every trace that JAX has kept.


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Neighbouring tests then share a worker and its kernels, and no worker ends alone."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getoption("dist") == "load" else None


def _reseed(item, seed):
    """A module's own generator starts afresh, so that no test's data depends on what ran before."""
    shared = getattr(getattr(item, "module", None), "RNG", None)
    if hasattr(shared, "bit_generator"):
        shared.bit_generator.state = type(shared.bit_generator)(seed).state


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _reseed(item, 101)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    _reseed(item, 102)
