# SPDX-License-Identifier: GPL-2.0
"""mk/lint-layers finds each kind of breach in a small module that is otherwise in order."""

import subprocess
from pathlib import Path

import pytest

LINT = Path(__file__).parents[2] / "mk/lint-layers"
DOCUMENTED = """/**
 * low() - count
 * @pages: how many
 *
 * Context: Any context.
 * Return: The count.
 */
int low(int pages);
"""
MODULE = {
    "Kbuild": "layers := mm core evict\n",
    "mm/Kbuild.series": "all-series := 6.12\n",
    "mm/Kbuild.linux": "features := $(call feature,NEW,linux/mm.h,new)\n",
    "mm/compat/new.h": "#if defined(FARMEM_HAS_NEW) || defined(PAGE_NEW)\n#endif\n",
    "mm/linux-6.12/swap.h": "#ifndef FARMEM_SWAP_H\n#if IS_ENABLED(CONFIG_SWAP)\n#endif\n#endif\n",
    "mm/low.h": DOCUMENTED,
    "mm/low.c": "int low(int pages)\n{\n\treturn kcall(count)(pages);\n}\n",
    "core/middle.c": '#include "mm/low.h"\n/* Not a swp_entry_t. */\n',
    "evict/high.c": "void high(void)\n{\n}\n",
}


def lint(top, changes):
    for name, text in (MODULE | changes).items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text)
    return subprocess.run([LINT, top], capture_output=True, text=True, check=False)


def test_a_module_in_order_passes(tmp_path):
    result = lint(tmp_path, {})
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("name, text, complaint", [
    ("core/bad.c", "int x = kcall(count)(1);", "unexported"),
    ("core/bad.c", "swp_entry_t entry;", "swap structure"),
    ("core/bad.c", "int x = pte_young(entry);", "page-table entry"),
    ("core/bad.c", "int x = memcg->swappiness;", "field of a cgroup"),
    ("core/bad.c", "#if LINUX_VERSION_MAJOR > 6", "kernel version"),
    ("mm/compat/bad.h", "#if LINUX_VERSION_MAJOR > 6", "kernel version"),
    ("mm/bad.c", "#ifdef PAGE_NEW", "belongs in mm/compat/"),
    ("mm/bad.c", "#if defined(CONFIG_SWAP) && \\\n__has_include(<new.h>)", "belongs in mm/compat/"),
    ("core/bad.c", "int x = __is_defined(FARMEM_HAS_NEW);", "belongs in mm/compat/"),
    ("mm/compat/bad.h", "#ifdef FARMEM_HAS_NWE", "no probe for FARMEM_HAS_NWE"),
    ("mm/Kbuild.linux", "$(call feature,NEW,a,b)\n$(call feature,OLD,a,b)", "uses the probe OLD"),
    ("mm/Kbuild.series", "all-series := 6.12 7.9", "7.9 needs both"),
    ("mm/bad.c", '#include "mm/linux-6.12/swap.h"', "for the series' folders alone"),
    ("core/bad.c", '#include "mm/internal.h"', "for mm/ and hooks/ alone"),
    ("core/bad.c", '#include "evict/high.h"', "may not include"),
    ("mm/bad.c", '#include "uapi/farmem.h"', "may not include"),
    ("core/bad.c", "void high(void);", "which is in evict/"),
    ("other/bad.c", "", "is no layer"),
    ("mm/low.h", "int low(int pages);", "lacks kernel-doc"),
    ("mm/low.h", DOCUMENTED.replace("Context", "Text"), "lacks 'Context:'"),
    ("mm/low.h", DOCUMENTED.replace("Return", "Gives"), "lacks 'Return:'"),
    ("mm/low.h", DOCUMENTED.replace("@pages", "@size"), "lacks '@pages:'"),
])
def test_a_breach_is_named(tmp_path, name, text, complaint):
    result = lint(tmp_path, {name: text})
    assert result.returncode == 1
    assert name in result.stderr and complaint in result.stderr
