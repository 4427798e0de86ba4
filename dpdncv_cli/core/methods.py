"""The fitting methods and the starts, by name."""

from __future__ import annotations

from functools import partial

from dpdncv_cli.core.arrays import Floats
from dpdncv_cli.core.estimator import Estimator
from dpdncv_cli.core.joint.start import find_joint_start
from dpdncv_cli.core.rivals.lad import Lad
from dpdncv_cli.core.rivals.ldpd import Ldpd
from dpdncv_cli.core.rivals.likelihood import Likelihood
from dpdncv_cli.core.rivals.ransac import Ransac
from dpdncv_cli.core.rivals.rlars import Rlars
from dpdncv_cli.core.rivals.sparse_lts import SparseLts
from dpdncv_cli.core.sample import Sample
from dpdncv_cli.core.search.start import Start, find_start, start_from
from dpdncv_cli.core.tuning.criteria import best_by_bic
from dpdncv_cli.core.tuning.crossval import Maker
from dpdncv_cli.core.tuning.path import Method, PathMethod
from dpdncv_cli.core.tuning.quick import quick_folds
from dpdncv_cli.options import FitOptions

METHODS: dict[str, type[Method]] = {
    "dpd": Estimator,
    "ls": Likelihood,
    "lad": Lad,
    "ldpd": Ldpd,
    "rlars": Rlars,
    "slts": SparseLts,
    "ransac": Ransac,
}


def start_for(sample: Sample, options: FitOptions) -> Start:
    """At α = 0 every row counts, so the start sets none aside."""
    if sample.law.by_label:
        return find_joint_start(sample, robust=bool(options.alpha))
    if options.start == "auto" or not options.alpha:
        return find_start(sample, robust=bool(options.alpha))
    best = best_by_bic(METHODS[options.start](sample, FitOptions(options.start)))
    return start_from(sample, best.line, best.law.nuisance)


def make_method(sample: Sample, options: FitOptions, start: Start | None = None) -> Method:
    """The method that `options` name. One that needs a start finds it, unless a fitting one is given."""
    if not issubclass(kind := METHODS[options.method], Estimator):
        return kind(sample, options)
    if start is None or start.mixture.robust != bool(options.alpha):
        start = start_for(sample, options)
    return kind(sample, options, start.of_full_model() if options.lam == 0 else start)


def fold_maker(method: PathMethod) -> Maker:
    """How cross-validation makes this method for the rows that are not held out."""
    return quick_folds(method) if type(method) is Estimator else partial(_afresh, method.sample)


def _afresh(sample: Sample, training: Floats, options: FitOptions) -> Method:
    return make_method(sample.subset(training), options)
