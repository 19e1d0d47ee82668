# SPDX-License-Identifier: GPL-2.0
# shares: servers
"""--encrypt, against a server whose memory the test reads and rewrites."""

import os
from pathlib import Path

import pytest
from harness import MIB, PAGE, farmemctl
from pool.fixtures import make_client, make_server, over_both  # noqa: F401

SIZE, LOCAL = 8 * MIB, 4 * MIB
POOL = 16 * MIB


def stored_pages(server):
    """Those that hold anything, by their address."""
    start = server.pool_address()
    with open(f"/proc/{server.process.pid}/mem", "rb", buffering=0) as memory:
        pool = os.pread(memory.fileno(), server.size, start)
    return {start + offset: page for offset in range(0, server.size, PAGE)
            if (page := pool[offset:offset + PAGE]) != bytes(PAGE)}


def store(server, pages):
    with open(f"/proc/{server.process.pid}/mem", "r+b", buffering=0) as memory:
        for address, page in pages.items():
            os.pwrite(memory.fileno(), page, address)


def stop_evicting(client):
    """Returns how many pages are far."""
    client.cgroup.attach("--local", "max")
    client.cgroup.await_idle()
    return client.memory.far_pages()


def plaintext_samples(client):
    """16 bytes of each page. Reading them brings the pages back."""
    with open(f"/proc/{client.memory.pid}/mem", "rb", buffering=0) as memory:
        data = os.pread(memory.fileno(), client.memory.size, client.memory.address)
    return samples_of(data[offset:offset + PAGE] for offset in range(0, len(data), PAGE))


def samples_of(pages):
    return {page[1000:1016] for page in pages}


@pytest.mark.parametrize("transport, encrypt", [
    ("tcp", "no"), ("tcp", "yes"), pytest.param("rdma", "yes", marks=pytest.mark.slow)])
def test_the_server_sees_plaintext_only_without_it(make_server, make_client, encrypt):
    server = make_server(POOL)
    client = make_client([server], f"--encrypt={encrypt}")
    client.load(SIZE, LOCAL)
    far = stop_evicting(client)
    stored = stored_pages(server).values()
    assert len(stored) >= far > 512

    state = client.state()
    assert state["encrypted"] == (encrypt == "yes")
    found = len(samples_of(stored) & plaintext_samples(client))
    if encrypt == "no":
        assert found >= far
        assert far * 4 <= state["memory_bytes"] < far * 24
    else:
        assert found == 0
        assert state["memory_bytes"] >= 4 * MIB + far * (4 + 24)
    assert client.attachment()["tiers"][0]["ram_bytes"] >= 0.9 * state["memory_bytes"]
    client.do("verify")


@pytest.mark.slow
@over_both
def test_equal_pages_never_look_equal(make_server, make_client):
    """A nonce that was used twice would show, whether for two slots or for two writes of one."""
    server = make_server(POOL)
    client = make_client([server], "--encrypt")
    client.load(SIZE, LOCAL)
    seen = {}
    for _ in range(3):
        with open(f"/proc/{client.memory.pid}/mem", "r+b", buffering=0) as memory:
            os.pwrite(memory.fileno(), b"x" * SIZE, client.memory.address)
        client.cgroup.await_idle()
        for address, page in stored_pages(server).items():
            assert seen.setdefault(page, address) == address
    assert len(seen) > 1.5 * len(stored_pages(server))


def altered(server, _client):
    """One bit of each, in a place that goes round the page."""
    return {address: (int.from_bytes(page, "little") ^ 1 << 61 * number % (8 * PAGE))
            .to_bytes(PAGE, "little")
            for number, (address, page) in enumerate(stored_pages(server).items())}


def swapped(server, _client):
    pages = stored_pages(server)
    contents = list(pages.values())
    return dict(zip(pages, contents[1:] + contents[:1]))


def replayed(server, client):
    """What the slots held before every page was written again."""
    old = stored_pages(server)
    client.cgroup.attach("--local", f"{LOCAL}B")
    client.memory.fill("random")
    client.await_far(2 * MIB)
    stop_evicting(client)
    new = stored_pages(server)
    # The backend is one chunk, so each slot keeps its address, and they are soon used again.
    assert sum(new[address] != page for address, page in old.items()) > 128
    return {address: old.get(address, bytes(PAGE)) for address in new}


@pytest.mark.parametrize("transport", ["rdma", "tcp"])
@pytest.mark.parametrize("forged", [altered, swapped, replayed])
@pytest.mark.slow_for("altered-rdma", "swapped-rdma", "swapped-tcp", "replayed-tcp")
def test_a_forged_page_is_never_mapped(make_server, make_client, forged):
    server = make_server(4 * MIB)
    client = make_client([server], "--encrypt")
    client.load(LOCAL + 5 * MIB // 2, LOCAL)
    stop_evicting(client)
    store(server, forged(server, client))
    far = client.memory.far_pages()
    # It checks every byte that it can read.
    assert client.do("survey") == far > 256
    assert client.state()["lost_pages"] >= far


@pytest.mark.parametrize("transport", [pytest.param("rdma", marks=pytest.mark.slow), "tcp"])
def test_copies_are_made_and_moved_as_ciphertext(make_server, make_client):
    first, second, third = servers = [make_server(POOL) for _ in range(3)]
    client = make_client([first, second], "--encrypt", "--copies", "2", "--size", "16M")
    client.load(SIZE, LOCAL)
    far = stop_evicting(client)
    client.await_copies()
    written = set(stored_pages(first).values())

    # Whichever copy is read first, some of its pages are forged, and must not be passed on.
    for parity, server in enumerate(servers[:2]):
        store(server, {address: page for address, page in altered(server, client).items()
                       if address // PAGE % 16 == parity})
    client.command("extend", third.endpoint())
    client.command("drain", first.endpoint())
    client.await_copies()
    assert len(set(stored_pages(third).values()) & written) >= far

    second.close()
    client.await_server(second.endpoint(), "state", "down")
    moved = stored_pages(third).values()
    client.do("verify")
    assert not samples_of(moved) & plaintext_samples(client)
    assert client.server(third.endpoint())["checksum_errors"] == 0


def test_a_backend_does_not_pass_for_one_with_other_settings(make_server, make_client):
    server = make_server(POOL)
    client = make_client([server], "--tos", "32")
    add = ["backend", "add", client.name, client.state()["spec"]]
    for options in (["--encrypt"], ["--tos", "0"]):
        assert "other settings" in farmemctl(*add, *options, check=False).stderr
    assert farmemctl(*add, "--encrypt=no", "--tos", "32", "--json")["tos"] == 32


@pytest.fixture
def configuration():
    path = Path("/etc/farmem/farmem.conf")
    path.parent.mkdir(exist_ok=True)
    yield path
    path.unlink()


@pytest.mark.parametrize("transport", ["tcp"])
def test_a_saved_attachment_is_encrypted_again(make_server, configuration, cgroup):
    server = make_server(POOL)
    spec = f"tcp://{server.endpoint()}"
    declared = f"[backend far]\nspec = {spec}\nkey = {server.key}\ntos = 32\n"
    save = ["attach", cgroup, "builtin", "--backend", "far", "--local", "8M", "--save"]
    farmemctl("backend", "add", "far", spec, "--key", server.key, "--encrypt")
    configuration.write_text(declared)
    assert "would not be encrypted after a reboot" in farmemctl(*save, check=False).stderr

    configuration.write_text(declared + "encrypt = yes\n")
    farmemctl(*save)
    farmemctl("revert", "--all")
    farmemctl("apply")
    backend, = farmemctl("backend", "list", "--json")
    assert (backend["encrypted"], backend["tos"], backend["attachments"]) == (True, 32, 1)
    assert 'farmem_backend_encrypted{backend="far"} 1' in farmemctl("metrics").stdout
    farmemctl("revert")
