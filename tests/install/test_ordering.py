# SPDX-License-Identifier: GPL-2.0
"""What the generator makes of systemd's own units and a network like NetworkManager's."""

import re

import pytest
from harness import BUILD, TOP
from sandbox import Sandbox

SERVICE = "\n[Service]\nExecStart=/bin/true\n"
# The first three have the dependencies that Debian 12 gives them.
UNITS = {
    "dbus.service": "Requires=dbus.socket" + SERVICE,
    "NetworkManager.service": "Wants=network.target\nAfter=network-pre.target dbus.service\n"
                              "Before=network.target" + SERVICE,
    "NetworkManager-wait-online.service": "Requires=NetworkManager.service\n"
                                          "After=NetworkManager.service\n"
                                          "Before=network-online.target" + SERVICE,
    "dbus.socket": "[Socket]\nListenStream=/run/dbus/system_bus_socket",
    "vpn.service": SERVICE + "Slice=infra-net.slice",
    "secrets.service": SERVICE,
    "vpn.service.d/more.conf": "After=a.service \\\n# and\n  vault.service",
    "firewall@.service": "Before=network-pre.target" + SERVICE,
    "job.service": "After=network.target" + SERVICE,
    "cron-like.service": SERVICE + "Slice=infra.slice",
    "nspawn@.service": SERVICE + "Slice=machine.slice",
    "srv.mount": "[Mount]\nWhat=tmpfs\nWhere=/srv\nType=tmpfs",
    "boot.target": "Requires=multi-user.target\nWants=farmem.service NetworkManager.service "
                   "NetworkManager-wait-online.service dbus.service job.service secrets.service "
                   "cron-like.service firewall@a.service network-pre.target nspawn@a.service "
                   "srv.mount user.slice user-1000.slice machine.slice",
}
BACKENDS = {
    "zram": "[backend far]\nspec = zram\n",
    "block": "[backend far]\nspec = block:/dev/vdb\n",
    "file": "[backend far]\nspec = file:/srv/far-pages/file\n",
    "rdma": "[backend far]\nspec = rdma://192.0.2.2\nkey = pool.key\n",
    "tcp": "[backend far]\nspec = tcp://192.0.2.2\nkey = pool.key\n",
}
EARLY = ["user.slice", "machine.slice", "infra.slice", "system-firewall.slice", "dbus.service",
         "dbus.socket", "NetworkManager.service", "vpn.service", "secrets.service", "srv.mount",
         "firewall@.service", "systemd-journald.service"]


def generate(tmp_path, backend, *attached):
    box = Sandbox(tmp_path)
    for name, text in UNITS.items():
        (box.units / name).parent.mkdir(exist_ok=True)
        (box.units / name).write_text(f"[Unit]\n{text}\n")
    (box.units / "vault.service").symlink_to("secrets.service")
    (box.units / "network-online.target.wants").mkdir()
    (box.units / "network-online.target.wants/vpn.service").symlink_to("../vpn.service")
    for file in TOP.glob("packaging/farmem[.-]*service.in"):
        (box.units / file.stem).write_text(file.read_text().replace("@BINDIR@", f"{BUILD}/bin"))
    box.config.write_text(BACKENDS[backend] + "".join(f"[attach {unit}]\n" for unit in attached))
    box.run(box.generator, box.generated)
    return box


def verify(box, unit):
    """What systemd says as it plans to start the unit, which includes its dependencies."""
    done = box.run("env", "SYSTEMD_LOG_LEVEL=debug", "SYSTEMD_UNIT_PATH=/run/systemd/generator:",
                   "systemd-analyze", "verify", "--man=no", unit, check=False)
    return done.stdout + done.stderr


def after(box, unit):
    return re.findall(r"^\t\tAfter: (\S+)", verify(box, unit), re.MULTILINE)


@pytest.mark.parametrize("backend, attached", [
    *(pytest.param("rdma", [unit], id=unit) for unit in EARLY),
    *(pytest.param(backend, EARLY, id=backend) for backend in BACKENDS)])
def test_no_attached_unit_closes_an_ordering_cycle(tmp_path, backend, attached):
    plan = verify(generate(tmp_path, backend, *attached, "job.service"), "boot.target")
    assert not re.findall(".*ordering cycle.*", plan, re.IGNORECASE)
    for unit in ("farmem.service", "NetworkManager.service", "farmem-attach@job.service.service"):
        assert f"Installed new job {unit}/start" in plan


def test_what_a_pattern_matches_stops_before_the_backends_if_that_closes_no_cycle(tmp_path):
    box = generate(tmp_path, "rdma", "*.service", "*.slice", "*.socket", "systemd-*.service",
                   "farmem-*.service", r"machine-qemu\x2d*.scope", "worker-*.service")
    plan = verify(box, "boot.target")
    assert "Installed new job farmem.service/start" in plan
    assert not re.findall(".*ordering cycle.*", plan, re.IGNORECASE)
    assert "farmem.service" in after(box, "job.service")
    for family in ("machine-.scope", "worker-.service"):
        drop_in, = (box.generated / f"{family}.d").iterdir()
        assert "After=farmem.service" in drop_in.read_text()


def test_whatever_can_stop_before_the_backends_does(tmp_path):
    box = generate(tmp_path, "rdma", *EARLY, "job.service", "batch.slice")
    for unit in ("job.service", "batch.slice", "user-1000.slice", "nspawn@a.service",
                 "cron-like.service"):
        assert "farmem.service" in after(box, unit), unit
    # Scopes exist only at run time.
    for family in ("machine-.scope", "libpod-.scope"):
        drop_in, = (box.generated / f"{family}.d").iterdir()
        assert "After=farmem.service" in drop_in.read_text()


def test_a_slice_keeps_its_place_if_no_backend_needs_the_network(tmp_path):
    assert "farmem.service" in after(generate(tmp_path, "zram", "user.slice"), "user.slice")


def test_the_follower_starts_before_a_late_unit_and_after_an_early_one(tmp_path):
    box = generate(tmp_path, "rdma", "job.service", "dbus.service")
    assert "farmem-attach@job.service.service" in after(box, "job.service")
    assert "Before: farmem-attach@dbus.service.service" in verify(box, "dbus.service")


def test_a_tcp_pool_is_made_after_the_network_and_waits_for_no_card(tmp_path):
    awaited = after(generate(tmp_path, "tcp"), "farmem.service")
    assert {"network-online.target", "nss-lookup.target", "farmemd.service"} <= set(awaited)
    assert "rdma-hw.target" not in awaited


def test_a_file_is_made_after_the_mounts_above_it(tmp_path):
    awaited = after(generate(tmp_path, "file"), "farmem.service")
    assert {"local-fs.target", "srv.mount", r"srv-far\x2dpages.mount"} <= set(awaited)
