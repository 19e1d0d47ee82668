# SPDX-License-Identifier: GPL-2.0
"""Memory saved under a pressure target: `make bench-pressure`."""
