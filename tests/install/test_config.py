# SPDX-License-Identifier: GPL-2.0
"""Reading the configuration file, which needs neither the module nor root."""

import json
import re

import pytest
from harness import BUILD, TOP, run

CLEAN = """\
format = 1

[backend pool]
spec = rdma://mem1,mem2:7000
size = 1536M
key = /etc/farmem/pool.key
copies = 2

[backend dense]
spec = zram:zstd

[attach web.service]
policy = cold
local = 6G
backend = pool
set = rate=5
set = granularity=2m
set = prefetch=none

[attach /Batch/nightly jobs]

[attach "/odd #1"]
"""


def config(tmp_path, content, *options):
    path = tmp_path / "farmem.conf"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return run(BUILD / "bin/farmemctl", "config", path, *options, check=False)


def each_line(change):
    return "".join(f"{change(line) if line else ''}\n" for line in CLEAN.splitlines())


def shout(line):
    """All in capitals, but for the names of cgroups and files."""
    return re.sub(r"^\[?\w+|= [^/]*$|rdma:.*", lambda match: match[0].upper(), line)


SAME = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "notepad": ("\ufeff" + CLEAN.replace("\n", "\r\n")).encode("utf-16-le"),
    "utf-16-be": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "latin-1 comment": ("# caf\xe9\n" + CLEAN).encode("latin-1"),
    "no last newline": CLEAN.rstrip(),
    "no format": CLEAN.replace("format = 1", ""),
    "indented": each_line(lambda line: f" \t{line}\t "),
    "tight": CLEAN.replace(" = ", "="),
    "loose": CLEAN.replace("=", "\t= ").replace("[", "[ ").replace("]", " ]").replace(",", " , "),
    "colons": CLEAN.replace(" = ", ": "),
    "pasted": CLEAN.replace(" = ", "\xa0=\xa0").replace('"/odd #1"', "\u201c/odd #1\u201d"),
    "quoted": re.sub(r" = (.*)", r" = '\1'", CLEAN),
    "comments": each_line(lambda line: f"{line} # it's [so] = \"x\n; and"),
    "semicolons": each_line(lambda line: f"{line}\t;why"),
    "capitals": each_line(shout),
    "sizes": CLEAN.replace("6G", "6144 mb").replace("1536M", "1.5GiB"),
    "paths": CLEAN.replace("web.service", "/sys/fs/cgroup/system.slice//web.service/")
                  .replace("/Batch", "Batch").replace("/etc/farmem/", ""),
}


@pytest.mark.parametrize("form", SAME)
def test_the_file_reads_the_same_however_it_is_saved_or_typed(tmp_path, form):
    done = config(tmp_path, SAME[form])
    notes = [line for line in done.stderr.splitlines() if "cannot check the key file" not in line]
    assert (done.stdout, notes, done.returncode) == (CLEAN, [], 0)


def test_two_tiers_are_spelt_as_declared(tmp_path):
    declared = "[backend Cxl]\nspec = Node: 1\n[attach a.service]\nbackend = "
    assert "backend = Cxl,zram\n" in config(tmp_path, declared + "cxl , ZRAM").stdout
    assert "'disk' is not declared" in config(tmp_path, declared + "cxl,disk").stderr


def test_the_keys_for_tiers_are_read_and_spelt(tmp_path):
    done = config(tmp_path, "[backend ssd]\nspec = block:/dev/sda\nWrite-Limit = 1024 GB\n"
                            "[backend dense]\nspec = ZRAM : zstd : 9\n[attach a.service]\n"
                            "backend = zram, dense, ssd\noverflow = OFF\nmove-after = 0")
    for line in ("write-limit = 1T", "spec = zram:zstd:9", "backend = zram,dense,ssd",
                 "overflow = no", "move-after = 0"):
        assert f"{line}\n" in done.stdout, done.stderr


@pytest.mark.parametrize("text, spelt", [("On", "yes"), ("false", "no")])
def test_the_keys_for_pools_are_read_and_spelt(tmp_path, text, spelt):
    done = config(tmp_path, f"[backend a]\nspec = TCP: //Mem1, [::1]:7\nkey = k\nTOS = 104\n"
                            f"Encrypt = {text}")
    for line in ('spec = "tcp://mem1,[::1]:7"', f"encrypt = {spelt}", "tos = 104"):
        assert f"{line}\n" in done.stdout, done.stderr


@pytest.mark.parametrize("text, spelt", [("0.1%", "0.1%"), (".10 %", "0.1%"), ("2", "2%"),
                                         ("0.001%", "0.001%"), ("OFF", "off")])
def test_a_pressure_target_is_read_and_spelt(tmp_path, text, spelt):
    done = config(tmp_path, f"[attach a.service]\nPressure = {text}")
    assert f"pressure = {spelt}\n" in done.stdout, done.stderr


def test_the_manuals_rules_for_pods_are_read_whole(tmp_path):
    [example] = re.findall(r"```ini\n(.*?)```", (TOP / "docs/kubernetes.md").read_text(), re.S)
    lines = config(tmp_path, example).stdout.splitlines()
    assert set(lines) == {"format = 1", *example.replace(", ", ",").splitlines()}


@pytest.mark.parametrize("name", ["worker-*.service", r"machine-qemu\x2d*\x2dweb.scope", "/lxc/*",
                                  "*.service", "/system.slice/db*.service", "/a?/*"])
def test_a_pattern_is_read_as_it_is_written(tmp_path, name):
    assert config(tmp_path, f"[attach {name}]").stdout == f"format = 1\n\n[attach {name}]\n"


def test_every_size_can_be_written_as_kubernetes_does(tmp_path):
    done = config(tmp_path, "[backend a]\nspec = file:/a\nsize = 1Ti\nwrite-limit = 1.5Gi\n"
                            "[attach /a]\nlocal = 512Mi\npolicy = phase\nset = granularity=4Ki\n"
                            "set = max_pages=1Gi")
    for line in ("size = 1T", "write-limit = 1536M", "local = 512M"):
        assert f"{line}\n" in done.stdout, done.stderr


def test_an_interface_keeps_its_case(tmp_path):
    done = config(tmp_path, "[backend a]\nspec = RDMA://[FE80::1%enP1s0]:7 , Mem2\nkey = k")
    assert 'spec = "rdma://[fe80::1%enP1s0]:7,mem2"\n' in done.stdout


@pytest.mark.parametrize("text, line, words", [
    ("[attach a.service]\n\nlocale = 1G", 3, "unknown key 'locale'.*policy, .*local, backend, .*set"),
    ("[attach a.service]\r\n# x\r\nsize = 1G", 3, "unknown key 'size'"),
    ("local = 1G", 1, "before the first section"),
    ("format = 2\n[later on]", 1, "format 2.*upgrade"),
    ("format = one", 1, "bad format"),
    ("[atach a.service]", 1, "unknown section.*attach, backend"),
    ("[a.service]", 1, r"write \[attach CGROUP\]"),
    ("[attach a.service", 1, "not closed"),
    ("[attach a.service] local = 1G", 1, "left over"),
    ("[attach /]", 1, "names no cgroup"),
    ("[attach redis]", 1, "not one unit's name.*redis.service.*path with /"),
    ("[attach a.service b.service]", 1, "not one unit's name"),
    ("[attach worker-*]", 1, "not a pattern of units.*worker-\\*.service"),
    ("[attach worker-?.service]", 1, "no wildcard but"),
    ("[attach a*.service b*.service]", 1, "not a pattern of units"),
    ("[attach /lxc/*]\n[attach /sys/fs/cgroup/lxc/*/]", 2, "on line 1 too"),
    ("[attach /lxc/*]\noffload = no", 2, "always, never"),
    ("[attach /a]\npolicy = hotbox\nset = promote_mib=1536Ki", 3, "or a size that comes to one"),
    ("[attach /a]\npolicy = hotbox\nset = promote_mib=2Ti", 3, "0 to 1048576"),
    ("[attach /a]\npolicy = hotbox\nset = scan_ms=1Ki", 3, "whole number"),
    ("[attach farmemd.service]", 1, "farmem's own"),
    ("[attach a.service]\nlocal 1G", 2, "not KEY = VALUE"),
    ("[attach a.service]\nlocal = # none", 2, "no value"),
    ("[attach a.service]\nlocal = '1G", 2, "quote is not closed"),
    ("[attach a.service]\nlocal = 1,5G", 2, "1,5G"),
    ("[attach a.service]\nlocal = 6144", 2, "unit"),
    ("[attach a.service]\nlocal = 1M", 2, "too small"),
    ("[attach a.service]\nlocal = 50%", 2, "share.*give a size"),
    ("[attach a.service]\nlocal = 1G\nLocal = 2G", 3, "twice"),
    ("[attach a.service]\nset = a=1\nset = A = 2", 3, "set twice"),
    ("[attach a.service]\n[attach system.slice/a.service]", 2, "on line 1 too"),
    ("\n[attach a.service]\npolicy = lur", 3, "no policy 'lur'.*lru"),
    ("[attach a.service]\nset = Granularity = 1G", 2, "auto, 4K, 2M"),
    ("[attach a.service]\nset = prefech=none", 2, "prefech.*prefetch"),
    ("[attach a.service]\nbackend = pool", 2, "not declared"),
    ("[attach a.service]\npressure = 0,1%", 2, "with a point"),
    ("[attach a.service]\npressure = 0", 2, "0.001% to 50%, or off"),
    ("[attach a.service]\npressure = 1%\ncontroller = lru", 3, "no controller 'lru'"),
    ("[attach a.service]\ncontroller = pressure", 2, "needs a target"),
    ("[attach a.service]\noverflow = never", 2, "yes or no"),
    ("[attach a.service]\nmove-after = 1m", 2, "whole number"),
    ("[pods critical]", 1, "unknown class.*default, guaranteed, burstable, besteffort"),
    ("[pods default]\n[pods Default]", 2, "on line 1 too"),
    ("[pods default]\noffload = some", 2, "annotated, always, never"),
    ("[pods default]\nlocal = 1M", 2, "too small"),
    ("[pods default]\nmax-far = 200%", 2, "200%"),
    ("[pods default]\nmax-pressure = 60%", 2, "0.001% to 50%"),
    ("[pods default]\n\nallow-backends = zram, pool", 3, "'pool' is not declared"),
    ("[pods default]\nallow-policies = lru, ./my.bpf.o", 2, "no policy './my.bpf.o' is installed"),
    ("[pods default]\npolicy = lru\n[pods burstable]\nset = rate=5", 4, "rate"),
    ("[attach a.service]\nmax-far = 1G", 2, "unknown key"),
    ("[backend a]\nspec = zram\nwrite-limit = 1G", 3, "write-limit does not apply"),
    ("[backend a]\nspec = block:/dev/sda\nwrite-limit = 1K", 3, "at least 4"),
    ("[backend a]\nspec = zram:zstd:30", 2, "1 to 22"),
    ("[backend a]", 1, "no spec"),
    ("[backend a]\nspec = disk:/dev/sda", 2, "unknown kind.*block:"),
    ("[backend a]\nspec = block:sda", 2, "whole path"),
    ("[backend a]\nspec = rdma:mem1", 2, "write rdma://"),
    ("[backend a]\nspec = rdma://mem1 mem2", 2, "bad server 'mem1 mem2'.*,HOST"),
    ("[backend a]\nspec = rdma://mem1;mem2", 2, "bad server 'mem1;mem2'"),
    ("[backend a]\nspec = rdma://mem1,", 2, "host is missing"),
    ("[backend a]\nspec = rdma://" + ",".join("abcdefghijklmnopq"), 2, "at most 16"),
    ("[backend a]\nspec = rdma://mem1\ncopies = 2", 3, "2 copies need"),
    ("[backend a]\nspec = rdma://mem1", 2, "no key"),
    ("[backend a]\nspec = tcp:mem1", 2, "write tcp://"),
    ("[backend a]\nspec = tcp://mem1\nencrypt = aes", 3, "write yes or no"),
    ("[backend a]\nspec = tcp://mem1\ntos = 256", 3, "from 0 to 255"),
    ("[backend a]\nspec = zram\nencrypt = yes", 3, "does not apply"),
    ("[backend a]\nspec = zram\ncopies = 2", 3, "does not apply"),
    ("[backend a]\nspec = block:/dev/sda\nforce = yes", 3, "unknown key"),
    ("[attach /caf\xe9]".encode("latin-1"), 1, "save the file as UTF-8"),
])
def test_a_mistake_is_named_with_its_line(tmp_path, text, line, words):
    done = config(tmp_path, text, "--json")
    assert done.returncode == 1
    assert re.search(f"farmem.conf:{line}: .*{words}", json.loads(done.stdout)["error"])


@pytest.mark.parametrize("content, words", [
    (CLEAN.encode("utf-16-le"), "NUL"), (CLEAN.encode("utf-16")[:-1], "UTF-16"),
    (b"#" * (2 << 20), "larger than")], ids=["no mark", "cut short", "huge"])
def test_what_is_not_text_is_refused(tmp_path, content, words):
    done = config(tmp_path, content)
    assert done.returncode == 1 and words in done.stderr


def test_the_shipped_file_is_empty_and_its_examples_are_valid(tmp_path):
    shipped = (TOP / "packaging/farmem.conf").read_text()
    assert json.loads(config(tmp_path, shipped, "--json").stdout) == {"format": 1, "sections": []}
    page = (TOP / "man/farmem.conf.5").read_text()
    for example in (re.sub(r"(?m)^# (\[|[\w-]+ = )", r"\1", shipped),
                    page.split(".EX\n")[1].split(".EE")[0],
                    *re.findall(r"```ini\n(.*?)```", (TOP / "docs/configuration.md").read_text(), re.S)):
        done = config(tmp_path, example)
        assert "[attach" in done.stdout, done.stderr
