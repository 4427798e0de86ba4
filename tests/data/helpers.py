"""The two steps of the data layer, one at a time."""

from dpdncv_cli import data
from dpdncv_cli.data.design.roles import resolve_roles


def load_table(source, read, columns, responses=()):
    return data.load_table(source, read, columns, data.Responses(responses))[0]


def predictors(table, columns, exclude=(), rows=None):
    return data.Predictors(table, resolve_roles(table.header, columns, data.Responses(exclude)), rows=rows)


def build_design(table, y, columns, exclude=(), rows=None):
    if not isinstance(y, str):
        return predictors(table, columns, exclude, rows).design(data.Values(y))
    return predictors(table, columns, [y, *exclude], rows).design(table.header.resolve(y, "--y"))
