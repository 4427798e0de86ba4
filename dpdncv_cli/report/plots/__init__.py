"""Plots. They need matplotlib, the extra `plot`."""

from dpdncv_cli.errors import missing_extra

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise missing_extra("--plot", "matplotlib", "plot") from error
