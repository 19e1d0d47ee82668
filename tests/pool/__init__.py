# SPDX-License-Identifier: GPL-2.0
"""Tests of the memory pool that need several guests or none, and what all its tests share."""
