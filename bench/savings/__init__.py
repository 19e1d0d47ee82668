# SPDX-License-Identifier: GPL-2.0
"""Memory saved against throughput: `make bench-savings`."""
