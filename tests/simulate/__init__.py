# SPDX-License-Identifier: GPL-2.0
"""Tests of farmemctl simulate, which run on the host."""
