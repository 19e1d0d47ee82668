# SPDX-License-Identifier: GPL-2.0
"""`make install`, into a scratch directory."""

import os
import re
import shutil
from pathlib import Path

import pytest
from harness import BUILD, TOP, run

PREFIX = "/opt/far"
RELEASE = (TOP / "VERSION").read_text().strip()


def install(root, target="install"):
    run("make", "-C", TOP, target, f"DESTDIR={root}", f"PREFIX={PREFIX}",
        env={"PATH": os.environ["PATH"], "HOME": os.environ.get("HOME", "/")}, umask=0o077)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("with space ")
    install(root)
    return root


def test_all_goes_below_the_prefix_and_can_be_read(root):
    files = [path for path in root.rglob("*") if path.is_file() and not path.is_symlink()]
    outside = {str(path.relative_to(root)) for path in files if PREFIX not in str(path)}
    assert outside == {"etc/farmem/farmem.conf", "etc/default/farmemd",
                       "etc/default/farmem-metrics"}
    for path in files:
        assert path.stat().st_mode & 0o026 == 0o004, path
        assert str(root).encode() not in path.read_bytes(), path
        if path.suffix in (".service", ".conf", ".5", ".8"):
            assert not re.search("@[A-Z]+@", path.read_text()), path
    units = root / f"{PREFIX[1:]}/lib/systemd"
    assert f"ExecStop={PREFIX}/bin/farmemctl revert" in (units / "system/farmem.service").read_text()
    assert (units / "system-generators/farmem-generator").readlink() == Path(PREFIX, "bin/farmemctl")


def test_the_installed_tool_uses_the_installed_policies(root):
    tool = root / f"{PREFIX[1:]}/bin/farmemctl"
    assert run(tool, "policies").stdout == run(BUILD / "bin/farmemctl", "policies").stdout
    assert f"{root}{PREFIX}/lib/farmem/policies" in run(tool, "policies", "no", check=False).stderr


def test_the_installed_tool_finds_its_controller(root, tmp_path):
    (tmp_path / "conf").write_text("[attach a.service]\npressure = 1%\ncontroller = pressure")
    assert "controller" in run(root / f"{PREFIX[1:]}/bin/farmemctl", "config", tmp_path / "conf").stdout


def test_installing_again_keeps_the_configuration(root):
    (root / "etc/farmem/farmem.conf").write_text("[attach a.service]\n")
    install(root, "install-tools")
    assert (root / "etc/farmem/farmem.conf").read_text() == "[attach a.service]\n"


def test_each_alert_links_to_its_part_of_the_installed_manual(root):
    rules = (root / f"{PREFIX[1:]}/share/farmem/alerts.yml").read_text()
    alerts = re.findall(r"- alert: (\w+)", rules)
    page = f"{PREFIX}/share/doc/farmem/monitoring.md"
    assert alerts and re.findall(r"runbook_url: (.*)", rules) == [
        f"file://{page}#{alert.lower()}" for alert in alerts]
    assert re.findall(r"^### (Farmem\w+)$", (root / page[1:]).read_text(), re.MULTILINE) == alerts


def test_uninstalling_leaves_the_configuration_and_the_files_of_others(root, tmp_path):
    copy = shutil.copytree(root, tmp_path / "a copy", symlinks=True)
    own = copy / f"{PREFIX[1:]}/lib/farmem/policies/own.bpf.o"
    own.touch()
    install(copy, "uninstall")
    assert {path for path in (copy / PREFIX[1:]).rglob("*")
            if not path.is_dir() or "farmem" in path.name} == {own, own.parents[1]}
    assert (copy / "etc/farmem/farmem.conf").exists()


def test_uninstalling_is_refused_while_a_service_runs(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/farmemctl").touch()
    (tmp_path / "bin/systemctl").write_text("#!/bin/sh\necho farmem.service loaded active\n")
    (tmp_path / "bin/systemctl").chmod(0o755)
    done = run("make", "-C", TOP, "uninstall", f"PREFIX={tmp_path}", check=False, env={
        "PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "HOME": os.environ.get("HOME", "/")})
    assert done.returncode and "farmem is in use" in done.stderr
    assert (tmp_path / "bin/farmemctl").exists()


def test_the_modules_source_is_complete(root):
    source = root / f"{PREFIX[1:]}/src/farmem-{RELEASE}"
    used = {name for command in BUILD.glob("kernel/*/src/kernel/**/.*.o.cmd")
            for name in re.findall(r"/src/(kernel/\S+\.[ch])\s", command.read_text())}
    assert "kernel/main.c" in used
    assert not [name for name in map(os.path.normpath, used)
                if (TOP / name).exists() and not (source / name).exists()]


@pytest.mark.parametrize("release, machine, flipped, reason", [
    ("6.12.9+deb12-amd64", "x86_64", "", ""),
    ("6.18.15-100.amzn2023.x86_64", "x86_64", "", ""),
    ("7.0.0-14-generic", "x86_64", "", ""),
    ("7.3-amd64", "x86_64", "", ""),
    ("6.1.0-37-amd64", "x86_64", "", "needs Linux 6.12, 6.18, 7.0 or 7.3;"),
    ("7.2.12+deb13-amd64", "x86_64", "", "needs Linux 6.12"),
    ("6.120.0", "x86_64", "", "needs Linux 6.12"),
    ("6.12.9-arm64", "aarch64", "", "needs x86_64"),
    ("6.12.9", "x86_64", "DEBUG_INFO_BTF_MODULES", "needs CONFIG_DEBUG_INFO_BTF_MODULES"),
    ("6.12.9", "x86_64", "TRANSPARENT_HUGEPAGE", "needs CONFIG_TRANSPARENT_HUGEPAGE"),
    ("6.12.9+deb12-rt-amd64", "x86_64", "PREEMPT_RT", "PREEMPT_RT kernel has no huge pages"),
])
def test_dkms_is_told_which_kernels_to_skip(root, tmp_path, release, machine, flipped, reason):
    stock = next(BUILD.glob("kernel/*/linux/build/.config")).read_text().splitlines()
    (tmp_path / ".config").write_text("\n".join(set(stock) ^ {f"CONFIG_{flipped}=y"}))
    (tmp_path / "vmlinux").touch()
    done = run("bash", "-c", '. "$0" && echo "$BUILD_EXCLUSIVE_KERNEL"',
               root / f"{PREFIX[1:]}/src/farmem-{RELEASE}/dkms.conf",
               env={"PATH": os.environ["PATH"], "action": "build", "kernelver": release,
                    "arch": machine, "kernel_source_dir": str(tmp_path)})
    assert reason in done.stderr
    assert bool(done.stdout.strip()) == bool(done.stderr) == bool(reason)


def test_the_build_refuses_another_series(root, tmp_path):
    shutil.copytree(root / f"{PREFIX[1:]}/src/farmem-{RELEASE}", tmp_path / "source")
    headers = next(BUILD.glob("kernel/*/linux/build"))
    done = run(TOP / "mk/kbuild", headers, f"M={tmp_path}/source/kernel", "VERSION=6",
               "PATCHLEVEL=11", "modules", check=False)
    assert done.returncode and "needs x86-64 and Linux 6.12, 6.18, 7.0 or 7.3, and" in done.stderr


@pytest.mark.parametrize("earlier, target, wanted", [
    ("6.12.9-any", "6.1.0-any", ""), ("6.1.0-any", "6.12.9-any", "yes"), ("", "6.12.9-any", "yes"),
    ("", "", "yes")])
def test_autoinstall_goes_by_the_kernel_being_installed(root, earlier, target, wanted):
    """Or DKMS would fail the installation of every kernel that farmem is not for."""
    script = """read_conf() { local kernelver=$1; safe_source; }
                safe_source() { (. "$0" && echo "$AUTOINSTALL"); }
                action=autoinstall kernelver=$2; read_conf "$1" """
    done = run("bash", "-c", script, root / f"{PREFIX[1:]}/src/farmem-{RELEASE}/dkms.conf", earlier,
               target)
    assert done.stdout.strip() == wanted
