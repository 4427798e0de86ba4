"""One task, wherever it runs."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

from dpdncv_cli.tasks.numerics import numerics

Work = Callable[[Any, Any], Any]
Results = Generator[tuple[int, Any], None, None]


def run_task(work: Work, shared: Any, task: Any) -> Any:
    with numerics():
        return work(shared, task)
