# SPDX-License-Identifier: MIT
"""libfarmem's tests and benchmarks."""
