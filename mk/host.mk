# SPDX-License-Identifier: GPL-2.0
#
# What differs between the releases of Debian that farmem is built on: 12, and 13 (trixie).

ifeq ($(shell sed -n 's/^VERSION_CODENAME=//p' /etc/os-release),trixie)
PACKAGED_BPFTOOL := /usr/sbin/bpftool
POSTGRESQL_VERSION := 17
POSTGRESQL_NEEDS := libicu76 libldap2 libreadline8t64
OOMD_NEEDS := libjsoncpp26
else
POSTGRESQL_VERSION := 15
POSTGRESQL_NEEDS := libicu72 libldap-2.5-0 libreadline8
OOMD_NEEDS := libjsoncpp25
endif

POSTGRESQL_NEEDS += libpq5 libxml2 tzdata
OOMD_NEEDS += libsystemd0
