# SPDX-License-Identifier: GPL-2.0
"""A Kubernetes node in a guest, for the tests of farmem-nri."""
