# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""What real cards and their drivers do to the rdma backend, with Soft-RoCE standing in for them."""

import contextlib
import json
import os
import re
import time
from pathlib import Path

import pytest
from harness import BUILD, MIB, farmemctl, run, wait_for
from pool.card import built, faulty_card
from pool.fixtures import make_client, make_server  # noqa: F401
from pool.parts import Client, Server
from workloads import Sigbus
from workloads.offload import evict_all, filled, kernel_log, setting

SMALL = {"size": 8 * MIB, "local": 4 * MIB}


@pytest.fixture
def card(request):
    """It comes first among a test's arguments, and so outlasts the servers and the clients."""
    with faulty_card(**getattr(request, "param", {})) as card:
        yield card


def refusal(server, *options):
    done = farmemctl("backend", "add", "p", f"rdma://{server.endpoint()}", "--key", server.key,
                     *options, check=False)
    assert done.returncode == 1
    return done.stderr


def break_connection(card, client, server):
    """By a completion that repeats an old id, as after a firmware error in mlx5."""
    before = client.server(server.endpoint())["reconnects"]
    card.set(stale_completions=1)
    client.do("verify")
    wait_for(lambda: client.server(server.endpoint())["reconnects"] > before, "a reconnection")


def test_a_path_that_does_not_return_pages_is_refused(card, make_server):
    server = make_server(4 * MIB)
    for fault in ("refuse_reads", "misdirect_reads"):
        card.set(**{fault: 1})
        assert "cannot be written there and read back" in refusal(server)
        card.set(**{fault: 0})
        wait_for(lambda: not server.status()["clients"], "the probe's chunk to be given back")


@pytest.mark.parametrize("quota", ["64M", "4M"])
@pytest.mark.slow_for("64M")
def test_reads_that_begin_to_fail_take_the_server_down(card, make_server, make_client, quota):
    server = make_server(options=("--quota", quota))
    client = make_client([server], "--timeout", "2")
    client.load(6 * MIB, 4 * MIB)
    began, connections = time.monotonic(), card.connections
    card.set(refuse_reads=1)
    with pytest.raises(Sigbus):
        client.do("verify")
    # After the first two, each waits for at least 3/4 of a quarter of the timeout.
    assert card.connections - connections <= 3 + (time.monotonic() - began) / (3 / 8)
    state = client.state()
    assert (state["health"], state["servers"][0]["reconnects"]) == ("down", 0)
    assert state["unreachable_pages"] > 0
    wait_for(lambda: "read back" in client.server(server.endpoint())["reason"], "the reason")
    assert any(re.search(f"{client.name}: cannot read slot .*{server.endpoint()} has been down",
                         line) for line in kernel_log())

    card.set(refuse_reads=0)
    client.await_server(server.endpoint(), "state", "up")
    client.do("verify")


@pytest.mark.slow
def test_the_probe_spares_a_server_that_holds_only_full_chunks(card, make_server, make_client):
    """The first chunk, which has the swap header's free slot, goes to the server with more room."""
    first, second = make_server(8 * MIB), make_server(4 * MIB)
    client = make_client([first, second])
    client.load(24 * MIB, wait=False)
    wait_for(lambda: client.state()["used_bytes"] >= 12 * MIB - 4096, "every slot to be used")
    for server in (second, first):
        server.signal("SIGSTOP")
        client.await_server(server.endpoint(), "state", "down")
        card.set(reads=0, misdirect_reads=1)
        server.signal("SIGCONT")
        # A probe that wrote back what it had read would now have destroyed a page.
        wait_for(lambda: card.reads >= 3, "a few probes")
        assert client.server(server.endpoint())["state"] == "down"
        card.set(misdirect_reads=0)
        client.await_server(server.endpoint(), "state", "up")
    client.do("verify")


def test_a_server_without_room_is_probed_when_it_has_some(card, make_server, make_client):
    server = make_server(4 * MIB)
    hog = make_client([server])
    hog.load(6 * MIB, 4 * MIB)
    late = make_client([server], "--size", "8M")
    hog.cgroup.attach("--local", "max")
    card.set(misdirect_reads=1)
    hog.memory.close()
    wait_for(lambda: "read back" in late.server(server.endpoint()).get("reason", ""), "the probe")
    card.set(misdirect_reads=0)
    late.await_server(server.endpoint(), "state", "up")
    late.load(6 * MIB, 4 * MIB)
    late.do("verify")


def test_a_stale_completion_and_then_only_three_small_queues(card, make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.await_server(server.endpoint(), "queues", os.cpu_count() + 2)
    client.load(**SMALL)
    card.set(max_qps=1 + 3, max_queue_bytes=1024)
    break_connection(card, client, server)
    client.do("touch", True)
    client.do("verify")
    assert card.refused_qps and client.server(server.endpoint())["queues"] == 3
    assert not client.attachment()["read_errors"]

    card.set(max_qps=0)
    client.await_server(server.endpoint(), "queues", os.cpu_count() + 2)


@pytest.mark.slow
def test_a_server_whose_card_is_slow_is_reached_in_the_end(card, make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.load(**SMALL)
    card.set(slow_server_ms=3500)
    break_connection(card, client, server)
    card.set(slow_server_ms=0)
    assert not client.attachment()["read_errors"]


def test_a_late_reply_does_not_drop_queues_that_work(make_server, make_client):
    server = make_server()
    client = make_client([server])
    client.load(**SMALL)
    client.do("trickle", 1)
    client.do("advance", 20)
    server.signal("SIGSTOP")
    slow = f"{client.name}: {server.endpoint()} is slow to answer"
    wait_for(lambda: any(slow in line for line in kernel_log()), "the reply to be late")
    client.do("advance", 20)
    server.signal("SIGCONT")
    client.do("stop")
    client.do("verify")
    client.memory.close()
    wait_for(lambda: not server.status()["used_bytes"], "requests to be made again")
    assert client.server(server.endpoint())["reconnects"] == 0


@pytest.mark.parametrize("card", [{"iommu": 16}], indirect=True)
def test_a_mapping_that_fails_is_tried_again(card, make_server, make_client):
    server = make_server(8 * MIB)
    client = make_client([server])
    client.load(6 * MIB, 4 * MIB)
    client.do("verify")
    status = client.attachment()
    assert card.failed_mappings > 10 and status["write_errors"] == status["read_errors"] == 0
    break_connection(card, client, server)
    client.close()
    server.close()
    wait_for(lambda: card.mapped_bytes == 0, "every page to be unmapped")


def test_a_huge_page_is_one_request_each_way(card, make_server, make_client, make_cgroup):
    client, cgroup = make_client([make_server()]), make_cgroup()
    with filled(cgroup, 4 * MIB, page_size="huge") as memory:
        memory.lock_program()
        card.set(requests=0, segments=0, pages=0)
        cgroup.attach(BUILD / "tests/policies/shuttle.bpf.o", "--backend", client.name,
                      "--set", "down=1", "--set", "granularity=2M")
        wait_for(lambda: cgroup.status()["evicted_pages"] >= memory.pages, "every page to leave")
        cgroup.attach("builtin")
        memory.verify()
        print(card.requests, "requests and", card.segments, "mappings for", card.pages, "pages")
        assert (card.requests, card.segments, card.pages) == (4, 4, 2 * memory.pages)


@contextlib.contextmanager
def counting_parked_writes():
    tracing = Path("/sys/kernel/tracing")
    if not (tracing / "trace").exists():
        run("mount", "-t", "tracefs", "none", tracing)
    (tracing / "kprobe_events").write_text("r:parked farmem:fr_io_next_parked_write io=$retval")
    (tracing / "events/kprobes/parked/filter").write_text("io != 0")
    (tracing / "trace").write_text("")
    try:
        with setting(tracing / "events/kprobes/parked/enable", 1):
            yield lambda: (tracing / "trace").read_text().count(" parked: ")
    finally:
        (tracing / "kprobe_events").write_text("")


@pytest.mark.slow
def test_chunks_are_taken_ahead_and_a_drain_has_many_in_flight(card, make_server, make_client):
    old, new = make_server(256 * MIB), make_server(256 * MIB)
    client = make_client([old])
    with counting_parked_writes() as parked:
        client.load(100 * MIB, 4 * MIB)
        waits = parked()
    held = client.server(old.endpoint())["held_bytes"]
    print(waits, "parked writes for", held // (4 * MIB), "chunks")
    wait_for(lambda: old.status()["used_bytes"] == client.server(old.endpoint())["held_bytes"],
             "the spares to go back")

    client.command("extend", new.endpoint())
    card.set(most_reading=0)
    client.command("drain", old.endpoint())
    print(card.most_reading, "pages in flight")
    assert waits < held / (4 * MIB) / 2 and card.most_reading > 256
    client.do("verify")


def test_the_traffic_class_and_the_resend_time_reach_the_card(card, make_server, make_client):
    server = make_server(4 * MIB)
    run("modprobe", "farmem_rdma")
    with setting("/sys/module/farmem_rdma/parameters/ack_timeout", 18):
        client = make_client([server], "--size", "4M", "--tos", "104")
        client.await_server(server.endpoint(), "queues", os.cpu_count() + 2)
    assert (card.traffic_classes, card.ack_timeout) == (104 * card.qps, 18)


def rdma_check(*wrapper):
    report = json.loads(run(*wrapper, "farmemctl", "doctor", "--json", check=False).stdout)
    return next(check for check in report["checks"] if check["name"] == "rdma")


def test_doctor_knows_the_cards_that_cannot_work(tmp_path):
    def check(*cards):
        root = tmp_path / str(len(list(tmp_path.iterdir())))
        for number, (driver, kind, layer, state) in enumerate(cards):
            port = root / f"card{number}/ports/1"
            port.mkdir(parents=True)
            (port / "state").write_text(state + "\n")
            (port / "link_layer").write_text(layer + "\n")
            (port / "../../node_type").write_text(kind + "\n")
            (port / "../../device" / driver).mkdir(parents=True)
            (port / "../../device/driver").symlink_to(driver)
        found = rdma_check("unshare", "--mount", "sh", "-c",
                           f'mount --bind {root} /sys/class/infiniband; exec "$@"', "sh")
        return f"{found['status']}: {found['detail']}"

    iwarp = "cxgb4", "4: RNIC", "Ethernet", "4: ACTIVE"
    unplugged = "mlx5_core", "1: CA", "Ethernet", "1: DOWN"
    assert "warning: card0 is an iWARP" in check(iwarp, unplugged)
    assert "card1 is an Amazon EFA" in check(unplugged, ("efa", "7: unspecified", "", "4: ACTIVE"))
    assert "Microsoft MANA" in check(("mana", "1: CA", "Ethernet", "4: ACTIVE"))
    assert "subnet manager" in check(("mlx5_core", "1: CA", "InfiniBand", "2: INIT"))
    assert check(iwarp, ("mlx5_core", "1: CA", "Ethernet", "4: ACTIVE")).startswith("ok")


@pytest.mark.slow
def test_iwarp_is_refused_by_name():
    """siw is a real iWARP device."""
    with contextlib.ExitStack() as stack:
        run("modprobe", "libcrc32c")
        run("insmod", built("siw/siw.ko"))
        stack.callback(run, "rmmod", "siw")
        run("ip", "link", "add", "warp0", "up", "type", "dummy")
        stack.callback(run, "ip", "link", "delete", "warp0")
        run("ip", "address", "add", "198.51.100.1/24", "dev", "warp0")
        run("rdma", "link", "add", "siw0", "type", "siw", "netdev", "warp0")
        stack.callback(run, "rdma", "link", "delete", "siw0")
        server = stack.enter_context(contextlib.closing(Server(4 * MIB, host="198.51.100.1")))
        server.start()
        assert "iWARP is not supported" in refusal(server)
        assert any("siw0 is an iWARP device" in line for line in kernel_log())


@contextlib.contextmanager
def transport_replaced(image):
    """The guest's writes stay in its own memory."""
    installed = Path(run("modinfo", "-n", "farmem_rdma").stdout.strip()).resolve()
    original = installed.read_bytes()
    run("modprobe", "-r", "farmem_rdma")
    installed.write_bytes(image(original))
    try:
        yield
    finally:
        installed.write_bytes(original)


def for_another_stack(image):
    """With another version of one symbol, or without versions, a symbol that is not there."""
    if b"__versions" not in image:
        return image.replace(b"rdma_connect\0", b"rdma_connekt\0")
    at = image.index(b"rdma_connect".ljust(56, b"\0")) - 8
    return image[:at] + bytes([image[at] ^ 1]) + image[at + 1:]


def test_other_backends_work_without_the_transport(make_server, make_backend, make_cgroup):
    server = make_server(4 * MIB)
    assert "rdma" not in run("modinfo", "-F", "depends", "farmem").stdout
    with transport_replaced(for_another_stack):
        assert "built for another RDMA stack" in refusal(server)
    with transport_replaced(lambda _: built("unavailable/farmem_rdma.ko").read_bytes()):
        assert "was not built, as this is a test" in refusal(server)
        assert "this is a test" in rdma_check()["detail"]
        cgroup = make_cgroup()
        with filled(cgroup, MIB) as memory:
            cgroup.attach("builtin", "--backend", make_backend("zram"))
            evict_all(cgroup, memory)
            memory.verify()

    with contextlib.closing(Client([server.endpoint()])):
        assert run("rmmod", "farmem_rdma", check=False).returncode
    run("rmmod", "farmem_rdma")
