/* SPDX-License-Identifier: GPL-2.0 */
/* Since 6.18 a maple tree takes most nodes from a sheaf, and drops __GFP_ACCOUNT on the way. */
#ifndef FARMEM_MM_COMPAT_MAPLE_H
#define FARMEM_MM_COMPAT_MAPLE_H

#ifdef FARMEM_HAS_MAPLE_SHEAVES
#define FARMEM_MAPLE_CHARGES_NODES false
#else
#define FARMEM_MAPLE_CHARGES_NODES true
#endif

#endif
