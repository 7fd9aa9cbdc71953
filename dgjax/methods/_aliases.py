"""Module paths of version 0.1, which keep importing."""

import importlib
import sys

_HOMES = {
    "bundle": "_local.bundle",
    "cma": "_strategies.cma",
    "cma_rates": "_strategies.cma_rates",
    "cma_search": "_strategies.cma_search",
    "descents": "_hybrids.descents",
    "dg": "_local.dg",
    "dg_metric": "_local.dg_metric",
    "es": "_strategies.es",
    "fold": "_numerics.fold",
    "hybrid": "_hybrids.hybrid",
    "kernels": "_numerics.kernels",
    "line_search": "_local.line_search",
    "metric": "_local.metric",
    "noise": "_numerics.random",
    "portfolio": "_hybrids.portfolio",
    "scan": "_strategies.scan",
    "selection": "_numerics.selection",
    "stencil": "_local.stencil",
    "wolfe": "_numerics.wolfe",
}


def install(package: str) -> None:
    for alias, home in _HOMES.items():
        module = sys.modules[f"{package}.{alias}"] = importlib.import_module(f"{package}.{home}")
        setattr(sys.modules[package], alias, module)
