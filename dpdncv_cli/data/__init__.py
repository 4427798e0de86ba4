"""From a file, an array or a data frame to a table, and from a table to a design matrix."""

from dpdncv_cli.data.design.design import Design
from dpdncv_cli.data.design.outcomes import Classes, not_counts
from dpdncv_cli.data.design.predictors import Predictors
from dpdncv_cli.data.design.roles import Responses, Roles, Values, load_table
from dpdncv_cli.data.design.stream import Rows, RowStream
from dpdncv_cli.data.design.terms import INTERCEPT, Feature
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.memory import positional_array
from dpdncv_cli.data.read.source import read_bytes
from dpdncv_cli.data.reading import Form, Reading
from dpdncv_cli.data.table import Table, split_rows

__all__ = [
    "INTERCEPT",
    "Classes",
    "Design",
    "Feature",
    "Form",
    "Predictors",
    "Reading",
    "Responses",
    "Roles",
    "RowStream",
    "Rows",
    "Table",
    "Values",
    "check_memory",
    "load_table",
    "not_counts",
    "positional_array",
    "read_bytes",
    "split_rows",
]
