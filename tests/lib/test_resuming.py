# SPDX-License-Identifier: GPL-2.0
"""A heap whose connection breaks, over TCP on loopback."""

import signal
import threading

import pytest
from harness import BUILD, MIB, make_key, run, wait_for
from lib.parts import PLUGINS, Server, client
from lib.relay import Relay


@pytest.mark.parametrize("sanitizer", ["asan", "tsan"])
@pytest.mark.slow_for("tsan")
def test_the_model_agrees_while_connections_drop(sanitizer):
    """Its plug-ins add and its tables count, so a request that ran twice or never would show."""
    with Server("tcp", 96 * MIB, "--plugins", PLUGINS) as server, Relay(server, MIB) as relay:
        run(BUILD / f"tests/unit/lib-{sanitizer}", "test_model*", timeout=600,
            env=relay.environment(FARMEM_STEPS="600"))
        assert relay.connections > 30


def test_an_outage_within_the_grace_time_loses_nothing():
    with Server("tcp") as server, Relay(server) as relay, client(relay.environment()) as ask:
        assert ask("write 1500") == {"OK": 1500}

        def mend():
            wait_for(lambda: relay.connections > 4, "several attempts")
            relay.down = False

        relay.down = True
        threading.Thread(target=mend).start()
        assert ask("check") == {"OK": 1500} and ask("reconnects") == {"OK": 1}


@pytest.mark.slow
def test_a_silent_connection_is_replaced():
    with Server("tcp") as server, Relay(server) as relay, client(relay.environment()) as ask:
        relay.mute = True
        assert ask("put 20") == ask("get 20") == {"OK": 20}
        assert ask("reconnects") == {"OK": 1}


def test_after_the_grace_time_the_objects_are_lost():
    with Server("tcp", 64 * MIB, "--grace", 1) as server, Relay(server) as relay, \
            client(relay.environment()) as ask:
        assert ask("write 1500") == {"OK": 1500}
        wait_for(server.used, "the status file")

        def mend():
            wait_for(lambda: not server.used(), "the grace time to pass")
            relay.down = False

        relay.down = True
        threading.Thread(target=mend).start()
        assert ask("check")["ENOTCONN"] and "grace time had passed" in ask.error


def test_a_server_with_another_key_is_not_waited_for():
    """The heap would wait an hour for a server that might still have its objects."""
    with Server("tcp") as server, Relay(server) as relay, \
            client(relay.environment(FARMEM_TEST_TIMEOUT_MS="3600000")) as ask:
        server.kill()
        server.key.unlink()
        make_key(server.key)
        server.start()
        assert ask("put 1") == {"OK": 0, "ENOTCONN": 1} and "refused the key" in ask.error
        assert relay.connections < 20


@pytest.mark.slow
def test_a_silent_heap_gets_its_grace_time_only_once():
    with Server("tcp", 64 * MIB, "--grace", 1) as server, client(server.environment()) as ask:
        ask.process.send_signal(signal.SIGSTOP)
        wait_for(lambda: "fell silent" in server.log(), "the server to give up", timeout=120)
        ask.process.kill()
        assert "fell silent; taking back" in server.log()


@pytest.mark.slow
def test_a_programs_own_timeout_ends_the_attempts():
    with Server("tcp") as server, Relay(server) as relay, \
            client(relay.environment(FARMEM_TEST_TIMEOUT_MS="4000")) as ask:
        relay.down = True
        assert ask("put 1") == {"OK": 0, "ENOTCONN": 1} and relay.connections > 2


@pytest.mark.slow
def test_closing_does_not_wait_for_an_outage_to_end():
    with Server("tcp") as server, Relay(server) as relay, client(relay.environment()) as ask:
        relay.down = True
        wait_for(lambda: relay.connections > 2, "a keepalive to fail")
        ask.process.stdin.close()
        assert ask.process.wait(60) == 0


@pytest.mark.parametrize("command", ["", "exit\n"], ids=["closed", "left-open"])
def test_a_program_that_ends_does_not_keep_its_memory_for_the_grace_time(command):
    with Server("tcp") as server:
        with client(server.environment()) as ask:
            assert ask("write 1500") == {"OK": 1500}
            wait_for(server.used, "the status file")
            ask.process.stdin.write(command)
        wait_for(lambda: not server.used(), "the server to take its memory back")
