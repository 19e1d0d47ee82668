# SPDX-License-Identifier: GPL-2.0
"""The results as Markdown tables, and the verdict on each target."""

from collections.abc import Iterable, Iterator
from typing import Any

from contest import Cases, best_linux
from loads import Figures

TITLES = {"brd": "Touches on a RAM disk", "programs": "Programs on a RAM disk",
          "zram": "Touches on zram", "rdma": "Touches over RDMA, against NVMe-oF",
          "tcp": "Touches over TCP, against NVMe-oF"}

Verdict = tuple[bool, str]


def print_table(title: str, header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(row)} |")


def print_verdicts(verdicts: Iterable[Verdict]) -> None:
    print()
    for met, text in verdicts:
        print(f"{'met' if met else 'MISSED':7}{text}")


def pair(results: dict[str, Any]) -> tuple[Figures, Figures]:
    return results["farmem"]["median"], best_linux(results)["median"]


def ideal_rate(results: dict[str, Any], case: str) -> float:
    """Mage's: the local time, plus each thread's faults at the backend's raw latency."""
    ours, local = results["farmem"]["median"], results["all local"]["median"]
    latency = ours["read_latency_sum_ns"] / max(ours["timed_reads"], 1) / 1e9
    threads = int(case.split()[-2]) if "thread" in case else 1
    return float(local["rate"] * local["seconds"]
                 / (local["seconds"] + ours["faults"] * latency / threads))


def cpu_us_per_page(figures: Figures) -> float:
    return 1e6 * figures["cpu_seconds"] / figures["read_pages"]


def print_contest(title: str, cases: Cases) -> None:
    def row(case: str, results: dict[str, Any]) -> list[str]:
        ours, best = pair(results)
        rates = [results[name]["median"]["rate"] for name in ("Linux", "Linux + thread", "farmem")]
        return [case, *(f"{rate:,.0f}" for rate in rates), f"**{ours['rate'] / best['rate']:.1f}**",
                f"{ideal_rate(results, case):,.0f}", f"{results['all local']['median']['rate']:,.0f}",
                *(f"{best[key]:,.0f}, {ours[key]:,.0f}" for key in ("p99_us", "major_faults"))]

    print_table(title, ["per second", "Linux", "Linux + thread", "farmem", "ratio", "ideal",
                        "all local", "p99 µs", "faults"],
                (row(*item) for item in cases.items()))
    print("\nPairs are the better Linux, then farmem. Linux + thread:")
    for setting in sorted({f"{case.split(',')[0]}: {results['Linux + thread']['settings']}"
                           for case, results in cases.items()}):
        print(f"- {setting}")


def print_counts(cases: Cases) -> None:
    def row(case: str, results: dict[str, Any]) -> list[str]:
        ours, best = pair(results)

        def both(key: str, scale: int, digits: int) -> str:
            return ", ".join(f"{scale * side[key] / side['read_pages']:,.{digits}f}"
                             for side in (best, ours))

        return [case, both("shootdown_interrupts", 1, 3), both("written_pages", 4096, 0),
                *(f"{ours[key] / ours['read_pages']:.3f}"
                  for key in ("read_requests", "write_requests")), both("cpu_seconds", 10**6, 0)]

    print_table("For each page of 4,096 bytes read",
                ["case", "shootdown interrupts", "bytes written", "read requests", "write requests",
                 "CPU µs"], (row(*item) for item in cases.items() if "2 threads" in item[0]))


def print_mechanisms(devices: dict[str, Cases]) -> None:
    def rows() -> Iterator[list[str]]:
        for device, cases in devices.items():
            for case, results in cases.items():
                whole = results["farmem"]["median"]
                for name in sorted(set(results) - {"farmem"}):
                    without = results[name]["median"]
                    yield [name, f"{case}, {device}", f"{without['rate'] / whole['rate']:.2f}",
                           *(f"{whole[key]:,.0f}, {without[key]:,.0f}"
                             for key in ("shootdown_interrupts", "written_pages", "major_faults"))]

    print_table("With one mechanism off; pairs are with it, then without",
                ["switch", "case", "speed", "shootdown interrupts", "pages written", "faults"], rows())


def print_encryption(kinds: dict[str, Cases]) -> None:
    def row(transport: str, case: str) -> list[str]:
        plain, encrypted = (kinds[kind][case]["farmem"]["median"]
                            for kind in (transport, f"{transport}+encrypt"))
        return [f"{case}, {transport}", f"{encrypted['rate'] / plain['rate']:.2f}",
                *(f"{cpu_us_per_page(side):,.1f}" for side in (plain, encrypted)),
                *(f"{encrypted[key]:,.0f}" for key in ("read_pages", "written_pages"))]

    print_table("With --encrypt; CPU time is for each page read",
                ["case", "speed", "CPU µs, plain", "CPU µs, encrypted", "pages read",
                 "pages written"],
                (row(transport, case) for transport in ("rdma", "tcp") for case in kinds[transport]))


def print_all(results: dict[str, Any]) -> None:
    for part, title in TITLES.items():
        if part in results:
            print_contest(title, results[part])
            if part in ("brd", "rdma", "tcp"):
                print_counts(results[part])
    if "encryption" in results:
        print_encryption(results["encryption"])
    if "mechanisms" in results:
        print_mechanisms(results["mechanisms"])
    print_verdicts(judge(results))


def at_least(goal: float, what: str, ratios: list[float]) -> Iterator[Verdict]:
    if ratios:
        yield min(ratios) >= goal, f"{goal:g} times {what}: {min(ratios):.2f} to {max(ratios):.2f}"


def judge_ratios(results: dict[str, Any]) -> Iterator[Verdict]:
    def pairs(part: str, word: str = "") -> list[tuple[Figures, Figures]]:
        return [pair(systems) for case, systems in results.get(part, {}).items()
                if word in case and "4 threads" not in case]

    def rates(part: str, word: str = "") -> list[float]:
        return [ours["rate"] / best["rate"] for ours, best in pairs(part, word)]

    def tails(part: str, word: str) -> list[float]:
        return [best["p99_us"] / ours["p99_us"] for ours, best in pairs(part, word)]

    for goal, case in (2, "random read"), (4, "random write"), (5, "sequential"):
        yield from at_least(goal, f"the throughput on a RAM disk, {case}", rates("brd", case))
    yield from at_least(5, "lower p99 for random touches", tails("brd", "random"))
    yield from at_least(2, "the throughput over RDMA", rates("rdma"))
    yield from at_least(1.5, "the throughput over TCP", rates("tcp"))
    for keys, factor in ("uniform", 1.5), ("zipf", 1.2):
        yield from at_least(factor, f"the throughput of Redis and memcached, {keys}",
                            rates("programs", keys))
        yield from at_least(1, "lower p99 for those", tails("programs", keys))
    yield from at_least(1.5, "the throughput on zram", rates("zram"))
    yield from at_least(2, "less CPU time for each page on a RAM disk",
                        [cpu_us_per_page(best) / cpu_us_per_page(ours) for ours, best in pairs("brd")])


def judge_counts(cases: Cases) -> Iterator[Verdict]:
    ours = [systems["farmem"]["rounds"] for systems in cases.values()]
    pages = min(sum(run["evicted_pages"] for run in runs)
                / max(1, sum(run["shootdowns"] for run in runs)) for runs in ours)
    yield pages >= 100, f"at least 100 evicted pages a shootdown: {pages:.0f} at worst"
    fallbacks, scanned = (sum(run[key] for runs in ours for run in runs)
                          for key in ("fallback_reclaims", "kernel_scanned_pages"))
    yield not fallbacks, (f"no kernel reclaim on the application's threads: {fallbacks} times; "
                          f"the kernel scanned {scanned} pages")


def judge(results: dict[str, Any]) -> Iterator[Verdict]:
    yield from judge_ratios(results)
    if results.get("brd"):
        yield from judge_counts(results["brd"])
    if latency := results.get("latency"):
        yield latency["fault_us"] <= 1.5 * latency["raw_read_us"], (
            f"an RDMA fault within 1.5 times a raw read: {latency['fault_us']:.0f} µs against "
            f"{latency['raw_read_us']:.0f}")
    if rest := results.get("rest"):
        yield bool(rest["clean_evicted_pages"]) and not rest["clean_written_pages"], (
            f"no second write of a clean page: {rest['clean_written_pages']} written of "
            f"{rest['clean_evicted_pages']:,} evicted")
        yield rest["idle_cpu_percent"] < 1, (
            f"under 1% of a CPU when idle: {rest['idle_cpu_percent']:.2f}% in all kernel threads")
    for load, states in results.get("overhead", {}).items():
        plain = states["no module"]
        extra = [states[state]["median"] / plain["median"] - 1
                 for state in ("attached", "unattached")]
        yield max(extra) <= 0.02, (
            f"{load} within 2% of no module: {extra[0]:+.1%} attached, {extra[1]:+.1%} unattached; "
            f"its own rounds span {max(plain['rounds']) / min(plain['rounds']) - 1:.0%}")
