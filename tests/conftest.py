# SPDX-License-Identifier: GPL-2.0
"""Fixtures that all tests share. The helpers behind them are in harness/."""

import contextlib

import pytest

pytest.register_assert_rewrite("harness")

from harness import BACKEND_KINDS, Cgroup, open_backend
from suite.journal import Journal
from suite.zswap import Zswap
from workloads.faulty_disk import open_faulty_disk


def pytest_addoption(parser):
    parser.addoption("--journal", metavar="FILE", help="record each test's start and end in FILE")
    parser.addoption("--zswap", choices=("off", "on"), help="check that the guest's zswap stays so")


def pytest_configure(config):
    if path := config.getoption("journal"):
        config.pluginmanager.register(Journal(path))
    if setting := config.getoption("zswap"):
        config.pluginmanager.register(Zswap(setting == "on"))


def pytest_itemcollected(item):
    for mark in item.iter_markers("slow_for"):
        if item.callspec.id in mark.args:
            item.add_marker(pytest.mark.slow)


def fail_if_skipped(report):
    if report.skipped:
        report.outcome = "failed"
        report.longrepr = f"a skipped test is not a pass: {report.longrepr}"
        vars(report).pop("wasxfail", None)


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    fail_if_skipped((yield).get_result())


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_make_collect_report():
    fail_if_skipped((yield).get_result())


@pytest.fixture
def backend_stack():
    """Backends close after cgroups, whose pages they hold, in whatever order a test names them."""
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def enter(backend_stack):
    """For what must outlast the test's cgroups."""
    return backend_stack.enter_context


@pytest.fixture
def make_backend(backend_stack):
    """make_backend(kind, size=BYTES) adds a backend of kind zram, brd or rdma."""
    return lambda kind, **options: backend_stack.enter_context(open_backend(kind, **options))


@pytest.fixture(params=BACKEND_KINDS)
def backend(request, make_backend):
    """Runs the test on each kind; narrow it with parametrize("backend", [...], indirect=True)."""
    return make_backend(request.param)


@pytest.fixture
def transport():
    """That of pool.fixtures' servers. pool.fixtures.over_both adds tcp."""
    return "rdma"


@pytest.fixture
def faulty(backend_stack):
    """A disk, with a backend on it, that a test can make fail or hang."""
    return backend_stack.enter_context(open_faulty_disk())


@pytest.fixture
def make_cgroup(backend_stack):
    """make_cgroup(name=None, parent=None, memory_max="64M", ...) makes a cgroup for this test."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_context(Cgroup(*args, **kwargs))


@pytest.fixture
def cgroup(make_cgroup):
    return make_cgroup()
