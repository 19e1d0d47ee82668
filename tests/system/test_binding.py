# SPDX-License-Identifier: GPL-2.0
# shares: commands
"""A module that is wrong about the kernel's insides is refused when it is loaded."""

import json
import os
import re
from pathlib import Path

import pytest

from cli_support import FAILED, refused
from harness import SERIES, run
from pool.card import built
from workloads.offload import kernel_log

PLACEHOLDER = b"to_be_renamed_to_a_function_that_has_a_clone"


@pytest.fixture(autouse=True)
def unloaded():
    run("modprobe", "-r", "farmem")


def names_the_series(text):
    return re.findall(r"\d+\.\d+", text.partition("Linux")[2]) == SERIES


def refusal(image, tmp_path):
    """What the module logs."""
    (tmp_path / "module.ko").write_bytes(image)
    before = len(kernel_log())
    assert "Invalid module format" in run("insmod", tmp_path / "module.ko", check=False).stderr
    return re.findall(r"\] (?:misfit|farmem): (.*)", "\n".join(kernel_log()[before:]))


def cloned_function():
    symbols = run("awk", "{ print $3 }", "/proc/kallsyms").stdout
    return next(name for name in re.findall(r"^([a-z]\w{1,40})\.part\.0$", symbols, re.M)
                if symbols.count(f"\n{name}\n") == 1)


def test_every_difference_is_named_and_nothing_else(tmp_path):
    clone = cloned_function()
    image = built("misfit/misfit.ko").read_bytes().replace(
        b"\0" + PLACEHOLDER, b"\0" + clone.encode().ljust(len(PLACEHOLDER), b"\0"))
    *lines, last = refusal(image, tmp_path)
    found = {line.removesuffix(" in this kernel") for line in lines if line.endswith("kernel")}
    # What BTF has of such functions depends on the kernel's pahole.
    assert found - {f"{clone} has another prototype", f"{clone} is missing",
                    "m_start is missing"} == {
        "pagemapread has another layout",
        "madvise_walk_private has another layout",
        "memory_stat has another layout",
        "clear_refs_types has other values",
        "PAGE_CLEAN has another value",
        "ptep_clear_flush has another meaning",
        "shrink_slab has another prototype",
        "vm_event_states has another type",
        "scan_control.nr_scanned has another type",
        "vm_fault.never is missing",
        "total_swap_pages exists",
        "never_in_linux is missing",
        "never_in_linux has no symbol",
        "m_start names several symbols",
        f"{clone} has a clone that ftrace would miss",
    }
    assert names_the_series(last)


def test_a_trial_decides_when_all_else_fits(tmp_path):
    module = built("trial/misfit.ko")
    assert refusal(module.read_bytes(), tmp_path)[-2] == "misfit_trial() fails in this kernel"
    run("insmod", module, "passes=1")
    run("rmmod", "misfit")


def test_the_headers_of_another_release_are_refused(tmp_path):
    """As if CONFIG_MODVERSIONS had let the module past its vermagic."""
    release = os.uname().release
    image = built("misfit/misfit.ko").read_bytes().replace(
        f"{release}\0".encode(), f"{release[:-1]}?\0".encode())
    assert refusal(image, tmp_path)[-1].endswith(f"build it for {release}")


def test_farmemctl_explains_a_refusal(cgroup, tmp_path):
    module = Path(run("modinfo", "-n", "farmem").stdout.strip())
    (tmp_path / module.name).write_bytes(
        module.read_bytes().replace(b"cpuset.effective_mems", b"cpuset.defective_mems"))
    wrapper = ("unshare", "--mount", "sh", "-c",
               f'mount --bind {tmp_path} {module.parent.resolve()}; exec "$@"', "sh")
    assert names_the_series(refused(FAILED, "attach", cgroup, wrapper=wrapper))
    assert "cpuset.defective_mems is missing" in kernel_log()[-2]


@pytest.mark.parametrize("wrapper, status", [((), "ok"), (("setarch", "--uname-2.6"), "failed")])
def test_doctor_names_the_series(wrapper, status):
    report = json.loads(run(*wrapper, "farmemctl", "doctor", "--json", check=False).stdout)
    (kernel,) = [check for check in report["checks"] if check["name"] == "kernel"]
    assert kernel["status"] == status and names_the_series(kernel["detail"])
