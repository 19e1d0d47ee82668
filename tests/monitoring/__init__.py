# SPDX-License-Identifier: GPL-2.0
"""Checks the shipped alert rules and dashboard with Prometheus's own tools."""
