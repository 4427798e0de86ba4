"""Fits inside a program that has threads and workers of its own."""

import os

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dpdncv_cli.tasks.numerics import numerics
from dpdncv_cli.tasks.runner import Runner


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="needs a BLAS that threadpoolctl can limit")
def test_fits_that_overlap_keep_one_thread_and_then_give_the_others_back():
    first, second = numerics(), numerics()
    with np.errstate(**np.geterr()), threadpool_limits(2, "blas"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = blas_threads()
        second.__exit__(None, None, None)
        assert (during, blas_threads()) == ({1}, {2})


@pytest.mark.parametrize("config", [{"backend": "multiprocessing"}, {"backend": "threading"}, {"require": "sharedmem"}])
def test_jobs_are_processes_of_one_thread_whatever_the_backend_of_the_caller(config, monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    with joblib.parallel_config(**config):
        results = Runner(2)(lambda k, task: (k * task, os.getpid(), os.environ["VECLIB_MAXIMUM_THREADS"]), 3, [1, 2])
    products, processes, threads = zip(*results, strict=True)
    assert (products, threads) == ((3, 6), ("1", "1"))
    assert os.getpid() not in processes
