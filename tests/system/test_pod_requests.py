# SPDX-License-Identifier: GPL-2.0
"""farmem-nri against a scripted runtime, for what containerd cannot be made to send."""

import importlib
import signal
import socket
import struct
import time

import pytest
from harness import MIB, Cgroup, farmemctl
from nri.node import HOME, Plugin, configure, status

pytestmark = pytest.mark.slow

api = importlib.import_module("api_pb2")
UNIMPLEMENTED = 12
RULES = """
[backend dense]
spec = zram
size = 16M
[backend private]
spec = zram
size = 16M
[pods default]
policy = builtin
allow-policies = builtin, lru
allow-backends = zram, dense
max-pressure = 1%
min-local = 8M
[pods besteffort]
offload = never
"""


class Peer:
    def __init__(self, listener):
        self.socket = listener.accept()[0]
        self.socket.settimeout(100)
        self.reader = self.socket.makefile("rb")
        assert api.Request.FromString(self.receive()).method == "RegisterPlugin"

    def frame(self):
        return self.reader.read(struct.unpack(">II", self.reader.read(8))[1])

    def receive(self):
        message = self.frame()
        while len(message) < 10 + struct.unpack(">I", message[:4])[0]:
            message += self.frame()
        return message[10:]

    def send(self, method, payload=b"", **fields):
        request = api.Request(method=method, payload=payload, **fields).SerializeToString()
        self.socket.sendall(struct.pack(">IIIIBB", 1, 10 + len(request), len(request), 1, 1, 0) + request)

    def call(self, method, message):
        self.send(method, message.SerializeToString())
        response = api.Response.FromString(self.receive())
        assert not response.status.code
        return response.payload

    def close(self):
        self.reader.close()
        self.socket.close()


@pytest.fixture(scope="module")
def started():
    plugin = Plugin()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(HOME / "nri.sock"))
        listener.listen()
        listener.settimeout(100)
        plugin.start("--socket", HOME / "nri.sock")
        plugin.await_saying("no configuration is in force")
        configure(RULES)
        yield plugin, listener
    plugin.kill()
    farmemctl("revert", "--all")


@pytest.fixture
def plugin(started):
    return started[0]


@pytest.fixture
def peer(started):
    peer = Peer(started[1])
    yield peer
    peer.close()


@pytest.fixture
def home(make_cgroup):
    return make_cgroup("pod1", make_cgroup("kubepods"))


def sandbox(annotations, parent="/kubepods/pod1", **fields):
    return {"id": "s", "name": "p", "name_space": "n", "uid": "1", "os": {"cgroup_parent": parent},
            "annotations": [{"key": key.encode(), "value": value.encode()}
                            for key, value in annotations.items()], **fields}


def container(number):
    return {"id": f"{number:064}", "sandbox_id": "s", "name": f"c{number}",
            "os": {"cgroups_path": f"/kubepods/pod1/{number}",
                   "resources": {"memory": {"limit": {"value": 32 * MIB}}}}}


def create(peer, pod):
    return peer.call("CreateContainer", api.ContainerRequest(sandbox=pod, container=container(0)))


def test_each_bad_annotation_is_named_and_changes_nothing(plugin, peer, home):
    for key, value, reason in [
        ("policy", "../policies/lru.bpf.o", "allow-policies is builtin,lru"),
        ("policy", "fifo", "allow-policies is"),
        ("policy", "lru\0x", "not one line of ASCII"),
        ("backend", "file:/swap", "allow-backends is zram,dense"),
        ("backend", "zram,private", "allow-backends is"),
        ("backend", "zram,zram", "name zram once"),
        ("backend", "", "name from 1 to"),
        ("local", "16M\ncontroller = /x.bpf.o", "not one line of ASCII"),
        ("local", "16M --overflow yes", "bad farmem/local"),
        ("local", "7Mi", "min-local is 8 MiB"),
        ("local", "50%", "no memory limit"),
        ("local", "1" * 250000, "longer than 256 bytes"),
        ("pressure", "1.5%", "max-pressure is 1%"),
        ("pressure", "0,1%", "with a point"),
        ("presure", "1%", "unknown annotation farmem/presure; choose from: farmem/pressure"),
        ("\x1b[2J\n" * 99, "", r"unknown annotation farmem/\x1b[2J\x0a"),
    ]:
        assert not create(peer, sandbox({"farmem/pressure": "1%", f"farmem/{key}": value}))
        assert reason in plugin.log.read_text().splitlines()[-1]
    assert not status(home)
    assert create(peer, sandbox({"farmem/local": " 8 Mi\n", "example.org/farmem/x": "\0"}))
    plugin.await_saying("n/p: attached, .* local 8 MiB")


def test_a_class_or_a_shared_cgroup_can_rule_a_pod_out(plugin, peer, home, make_cgroup):
    wish = {"farmem/local": "8M"}
    with Cgroup("besteffort", make_cgroup("other")) as class_, Cgroup("pod1", class_):
        assert not create(peer, sandbox(wish, "/other/besteffort/pod1"))
    assert plugin.said("offload = never for besteffort pods") == 1
    for parent in ("/kubepods", "", "/kubepods/pod1/.."):
        assert not create(peer, sandbox(wish, parent))
    assert plugin.said("is not its own") == 3 and not farmemctl("status", "--json")


def test_a_list_in_parts_is_answered_at_its_end(plugin, peer, home):
    first = api.Synchronize(containers=[container(number) for number in range(100)], more=True)
    assert api.UpdateReply.FromString(peer.call("Synchronize", first)) == api.UpdateReply(more=True)
    last = api.Synchronize(sandboxes=[sandbox({"farmem/local": "20M"}, pid=7),
                                      sandbox({"farmem/local": "30M"}, id="ended")])
    reply = api.UpdateReply.FromString(peer.call("Synchronize", last))
    assert not reply.more and len({update.container_id for update in reply.updates}) == 100
    assert {update.os.resources.unified[0].value for update in reply.updates} == {str(32 * MIB)}
    plugin.await_saying("n/p: attached, .* local 20 MiB")
    assert len(status(home)["containers"]) == 100


def test_an_unknown_method_is_unimplemented_and_empty_requests_are_answered(peer):
    peer.send("RunPodSandbox")
    assert api.Response.FromString(peer.receive()).status.code == UNIMPLEMENTED
    for method in ("CreateContainer", "UpdateContainer", "StateChange", "Shutdown"):
        assert not peer.call(method, api.Number())


@pytest.mark.parametrize("garbage, reason", [
    (struct.pack(">II", 9, 1), "unknown channel 9"),
    (struct.pack(">IIIIBB", 1, 10, 1 << 31, 1, 1, 0), "the limit is"),
    (struct.pack(">IIIIBBB", 1, 11, 1, 1, 1, 0, 255), "a request is malformed"),
])
def test_garbage_ends_the_connection_without_an_error_that_would_fail_a_pod(plugin, peer, garbage,
                                                                            reason):
    peer.socket.sendall(garbage)
    assert not peer.reader.read() and plugin.said(reason)


def test_it_connects_again_if_it_was_late_for_the_list(plugin, peer):
    """containerd 1.7 would leave that connection open and never use it."""
    plugin.signal(signal.SIGSTOP)
    peer.send("Synchronize", timeout_ns=100_000_000)
    time.sleep(0.2)
    plugin.signal(signal.SIGCONT)
    peer.receive()
    assert not peer.reader.read() and plugin.said("Synchronize was answered too late")
