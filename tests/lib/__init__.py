# SPDX-License-Identifier: MIT
"""libfarmem's tests, and the parts of them that its benchmark uses."""
