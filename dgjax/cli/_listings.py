"""`dgjax problems` and `dgjax methods`."""

import argparse

from dgjax import methods, problems
from dgjax._results.table import Table


def list_problems(options: argparse.Namespace) -> int:
    columns = ["id", "name", "suite", "dim", "f_min", *(["note"] if options.json else [])]
    listed = map(problems.get, problems.names())
    return _show(Table([{c: getattr(p, c) for c in columns} for p in listed]), options)


def list_methods(options: argparse.Namespace) -> int:
    rows = [{"name": name, "description": line} for name, line in methods.names().items()]
    return _show(Table(rows), options)


def _show(table: Table, options: argparse.Namespace) -> int:
    print(table.to_json().rstrip() if options.json else table)
    return 0
