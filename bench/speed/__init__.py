# SPDX-License-Identifier: GPL-2.0
"""farmem against Linux swap: `make bench-speed`."""
