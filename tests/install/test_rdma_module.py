# SPDX-License-Identifier: GPL-2.0
"""Building the RDMA transport as DKMS does. A vendor's stack is stood in for by headers that wrap
Linux's, and by other versions for the RDMA symbols."""

import os
import re
import shutil

import pytest
from harness import BUILD, TOP, run

HEADERS = sorted(BUILD.glob("kernel/6.*/linux/build"))[-1]
RELEASE = HEADERS.parents[1].name
VENDORS_VERSION = "0x0fed0fed"
TOOLS = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}


@pytest.fixture
def stack(tmp_path):
    stack = tmp_path / "ofa_kernel/x86_64" / RELEASE
    (stack / "include/rdma").mkdir(parents=True)
    (stack / "include/linux").mkdir()
    (stack / "include/linux/compat-2.6.h").write_text('#define COMPAT "compat"\n')
    (stack / "include/rdma/rdma_cm.h").write_text(
        '#include_next <rdma/rdma_cm.h>\n#include <linux/module.h>\nMODULE_INFO(vendor, COMPAT);\n')
    (stack / "Module.symvers").write_text("".join(
        VENDORS_VERSION + line[line.index("\t"):]
        for line in (HEADERS / "Module.symvers").open() if "drivers/infiniband/core" in line))
    return stack


def build(directory):
    """With nothing to do for farmem.ko, which would take minutes."""
    for part in ("kernel/backends", "common/protocol"):
        shutil.copytree(TOP / part, directory / "source" / part)
    shutil.copy(TOP / "VERSION", directory / "source")
    (directory / "source/kernel/Kbuild").touch()
    done = run(TOP / "packaging/build-modules", RELEASE, HEADERS, directory / "source", timeout=600,
               env=TOOLS | {"FARMEM_OFA_KERNEL": str(directory / "ofa_kernel")})
    return directory / "source/kernel/backends/rdma/farmem_rdma.ko", done


def field(module, name):
    return run("modinfo", "-F", name, module, env=TOOLS).stdout.strip()


def version_of(module, symbol):
    versions = run("modprobe", "--dump-modversions", module, env=TOOLS).stdout
    return re.search(rf"^(\S+)\s+{symbol}$", versions, re.MULTILINE)[1]


@pytest.mark.slow
def test_it_is_built_against_the_vendors_stack(stack, tmp_path):
    module, _ = build(tmp_path)
    assert set(field(module, "vendor").split()) == {"compat"}
    assert version_of(module, "rdma_connect") == VENDORS_VERSION
    assert version_of(module, "kfree") != VENDORS_VERSION
    assert "farmem" not in field(module, "depends")


@pytest.mark.slow
def test_a_stack_for_another_kernel_is_left_alone(stack, tmp_path):
    (tmp_path / "ofa_kernel/default").symlink_to(stack.rename(stack.with_name("6.12.0-other")))
    module, done = build(tmp_path)
    assert version_of(module, "rdma_connect") != VENDORS_VERSION
    assert f"has nothing for {RELEASE}" in done.stdout


def test_a_build_that_fails_leaves_a_module_that_says_why(stack, tmp_path):
    (stack / "include/rdma/ib_verbs.h").write_text("#include <no/such/header.h>\n")
    module, done = build(tmp_path)
    reason = f"it does not compile against the RDMA stack in {stack}"
    assert field(module, "unavailable") == reason and reason in done.stderr
    assert not field(module, "depends")
