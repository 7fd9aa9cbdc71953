import gc
import os
import tempfile

# Set before JAX is imported, and inherited by the processes that tests start. Compiling is most
# of the suite's time, so workers and subprocesses share what they compile.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", tempfile.mkdtemp(prefix="dgjax-tests-"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
# Twice as quick. With XLA_FLAGS="" the tests compile as users do; .ci/run does so for the core.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,cpu-parallel-task-assigner",
)
os.environ["DGJAX_CACHE_DIR"] = os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "dgjax")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

gc.set_threshold(200_000, 20, 100)  # Tracing makes millions of objects, which seldom need it.


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="run every test and every case")


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        is_named = config.args_source == pytest.Config.ArgsSource.ARGS
        return is_covering(item) and (is_named or not item.get_closest_marker("slow"))

    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
        items[:] = filter(is_wanted, items)


def is_covering(item):
    """`covering(a=[1, 2], b=[3, 4])` keeps the cases with a, b = 1, 3 and with a, b = 2, 4."""
    return all(
        tuple(item.callspec.params[name] for name in mark.kwargs)
        in zip(*mark.kwargs.values(), strict=True)
        for mark in item.iter_markers("covering")
    )


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)
