"""From a table to a design matrix, whatever the table was read from."""

from dpdncv_cli.design.beside import Values
from dpdncv_cli.design.design import Design
from dpdncv_cli.design.loading import load_table
from dpdncv_cli.design.predictors import Predictors
from dpdncv_cli.design.roles import Responses, Roles
from dpdncv_cli.design.stream import Chunk, RowStream
from dpdncv_cli.design.terms import INTERCEPT

__all__ = [
    "INTERCEPT",
    "Chunk",
    "Design",
    "Predictors",
    "Responses",
    "Roles",
    "RowStream",
    "Values",
    "load_table",
]
