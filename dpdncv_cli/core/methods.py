"""The fitting methods and the starts, by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from dpdncv_cli.core.arrays import Indices
from dpdncv_cli.core.compress import worth_compressing
from dpdncv_cli.core.dpd.estimator import Dpd
from dpdncv_cli.core.dpd.sketch import Sketch
from dpdncv_cli.core.glm.estimator import Glm
from dpdncv_cli.core.glm.search import GlmStart, glm_start
from dpdncv_cli.core.path import Method, PathMethod
from dpdncv_cli.core.rivals.lad import Lad
from dpdncv_cli.core.rivals.ldpd import Ldpd
from dpdncv_cli.core.rivals.least_squares import LeastSquares
from dpdncv_cli.core.rivals.likelihood import Likelihood
from dpdncv_cli.core.rivals.ransac import Ransac
from dpdncv_cli.core.rivals.rlars import Rlars
from dpdncv_cli.core.rivals.sparse_lts import SparseLts
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.screen import SEARCH_ROWS
from dpdncv_cli.core.starts.auto import auto_start
from dpdncv_cli.core.starts.finish import start_from
from dpdncv_cli.core.starts.start import Start
from dpdncv_cli.core.tuning.criteria import best_by_bic
from dpdncv_cli.core.tuning.crossval import Maker
from dpdncv_cli.core.tuning.folds import training_rows
from dpdncv_cli.options import FitOptions, MethodName

METHODS: dict[str, type[Method]] = {
    "dpd": Dpd,
    "ls": LeastSquares,
    "lad": Lad,
    "ldpd": Ldpd,
    "rlars": Rlars,
    "slts": SparseLts,
    "ransac": Ransac,
}


def _start_by_method(name: MethodName, sample: Sample, spread: str) -> Start:
    best = best_by_bic(METHODS[name](sample, FitOptions(name)))
    return start_from(sample, best.line, best.nuisance, spread)


STARTS: dict[str, Callable[[Sample, str], Start]] = {
    "auto": auto_start,
    "rlars": partial(_start_by_method, "rlars"),
    "slts": partial(_start_by_method, "slts"),
    "ransac": partial(_start_by_method, "ransac"),
}


AnyStart = Start | GlmStart


def find_start(sample: Sample, options: FitOptions) -> AnyStart:
    if sample.outcome is not None:
        return glm_start(sample, robust=options.method == "dpd" and options.alpha != 0)
    return _linear_start(sample, options)


def _linear_start(sample: Sample, options: FitOptions) -> Start:
    return STARTS[options.start](sample, options.spread or "constant")


def make_method(sample: Sample, options: FitOptions, start: AnyStart | None = None) -> Method:
    """The method that `options` name. One that needs a start finds it, unless it is given."""
    kind = METHODS[options.method]
    if sample.outcome is None and not issubclass(kind, Dpd):
        return kind(sample, options)
    if start is None or (isinstance(start, GlmStart) and start.mixture.robust != bool(options.alpha)):
        start = find_start(sample, options)
    if isinstance(start, GlmStart):
        return (Glm if options.method == "dpd" else Likelihood)(sample, options, start)
    assert issubclass(kind, Dpd)
    return kind(sample, options, start)


def fold_maker(method: PathMethod) -> Maker:
    """How cross-validation makes this method for the rows that are not held out."""
    if type(method) is not Dpd or not method.shrinks:
        return _afresh
    sample = method.sample
    # So many rows for each column leave none of them any say in the start, so one start serves all folds.
    many = sample.count > SEARCH_ROWS and worth_compressing(sample.count, sample.p)
    return partial(_sketch, method.start if many else None)


def _afresh(sample: Sample, held_out: Indices, options: FitOptions) -> Method:
    return make_method(training_rows(sample, held_out), options)


def _sketch(start: Start | None, sample: Sample, held_out: Indices, options: FitOptions) -> Method:
    if start is not None:
        return Sketch(sample, options, start, held_out)
    training = training_rows(sample, held_out)
    return Sketch(training, options, _linear_start(training, options))
