"""From a file, an array or a data frame to a table."""

from dpdncv_cli.data.feature import Feature
from dpdncv_cli.data.limits import check_memory
from dpdncv_cli.data.read.memory import positional_array
from dpdncv_cli.data.read.source import read_bytes
from dpdncv_cli.data.reading import Form, Reading
from dpdncv_cli.data.table import Table, split_rows

__all__ = ["Feature", "Form", "Reading", "Table", "check_memory", "positional_array", "read_bytes", "split_rows"]
