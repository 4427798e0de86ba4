"""From a file, an array or a data frame to a table, and from a table to a design matrix."""

from dpdncv_cli.data.design import Design, Predictors, build_design
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.load import Data, load_table
from dpdncv_cli.data.source import read_bytes
from dpdncv_cli.data.stream import Rows, RowStream
from dpdncv_cli.data.table import Table, resolve_column, resolve_columns, split_rows
from dpdncv_cli.data.terms import Feature

__all__ = [
    "Data",
    "Design",
    "Feature",
    "Predictors",
    "RowStream",
    "Rows",
    "Table",
    "build_design",
    "check_memory",
    "load_table",
    "read_bytes",
    "resolve_column",
    "resolve_columns",
    "split_rows",
]
