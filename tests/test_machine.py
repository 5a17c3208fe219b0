"""Sharing the machine: its CPU quota, and Dask's workers."""

import subprocess
import sys
import threading

import joblib
import pytest
from distributed import LocalCluster

import skewfield as sf
from skewfield import runtime, workers

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}


def test_a_cpu_quota_limits_the_threads(monkeypatch):
    monkeypatch.delenv("SKEWFIELD_CORES", raising=False)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 37)
    runtime._available_cores.cache_clear()
    try:
        assert runtime.core_count() == 37
    finally:
        runtime._available_cores.cache_clear()


def test_an_empty_cluster_is_waited_for_aloud(monkeypatch):
    monkeypatch.setattr(workers, "_PATIENCE", 0.2)
    before = runtime.core_count()
    with LocalCluster(n_workers=0, protocol="tcp", **LOCAL) as cluster:
        threading.Timer(1.5, cluster.scale, [1]).start()
        with pytest.warns(sf.SkewfieldWarning, match="no worker yet"):
            done = dict(workers.completed({0: runtime.core_count}, 1, cluster.scheduler_address))
    assert (done, runtime.core_count()) == ({0: 1}, before)


def test_threads_can_look_into_the_jax_that_arviz_left_lazy():
    code = (
        "import sys, arviz; from skewfield.runtime import thread_map; "
        "thread_map(lambda k: sys.modules['jax'].Array, range(4), 4)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
