/* SPDX-License-Identifier: GPL-2.0 */
/* What the rows of commands[] run. */
#ifndef FARMEMCTL_COMMANDS_H
#define FARMEMCTL_COMMANDS_H

#include "loader/cli/cli.h"

int attach_command(const struct args *args);
int detach_command(const struct args *args);
int run_command(const struct args *args);
int survey_command(const struct args *args);
int status_command(const struct args *args);
int heat_command(const struct args *args);
int top_command(const struct args *args);
int policies_command(const struct args *args);
int record_command(const struct args *args);
int simulate_command(const struct args *args);
int doctor_command(const struct args *args);
int metrics_command(const struct args *args);
int config_command(const struct args *args);
int apply_command(const struct args *args);
int revert_command(const struct args *args);
int follow_command(const struct args *args);
int backend_add_command(const struct args *args);
int backend_list_command(const struct args *args);
int backend_remove_command(const struct args *args);

#endif
