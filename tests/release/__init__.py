# SPDX-License-Identifier: GPL-2.0
"""Holds this tree to what the latest release did, by running both."""
