# SPDX-License-Identifier: GPL-2.0
"""Programs whose memory the tests offload."""

from .checkmem import MIB, PAGE, CheckMem, Corrupt, Died, Refused, Sigbus

__all__ = ["MIB", "PAGE", "CheckMem", "Corrupt", "Died", "Refused", "Sigbus"]
