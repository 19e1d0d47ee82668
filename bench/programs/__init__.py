# SPDX-License-Identifier: GPL-2.0
"""Debian's own programs at half their memory: `make bench-programs`."""
