# SPDX-License-Identifier: GPL-2.0
# Prometheus's alert rules for farmem. monitoring.md says what to do for each.
#
# A backend's reason is looked up for the description, and is not a label: an alert whose labels
# change starts to wait anew, and a failing backend may go from one reason to another.
groups:
  - name: farmem
    rules:
      - alert: FarmemBackendDown
        expr: farmem_backend_info{health=~"down|off"}
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A backend is lost or off.
          description: &reason >-
            The backend {{ $labels.backend }} on {{ $labels.instance }}
            {{ range printf "farmem_backend_health_info{job=%q,instance=%q,backend=%q}"
            $labels.job $labels.instance $labels.backend | query }}{{ .Labels.health_reason }}{{ end }}.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackenddown

      # Lost pages are freed as their process dies, so health can recover between two scrapes.
      - alert: FarmemReadsFailed
        expr: increase(farmem_backend_read_errors_total[15m]) > 0
        labels:
          severity: critical
        annotations:
          summary: A backend has failed to read pages, so processes may have died.
          description: >-
            The backend {{ $labels.backend }} on {{ $labels.instance }} has failed to read pages
            in the last 15 minutes.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemreadsfailed

      # Lack of room is the next rule's. It hides a lack of copies as the reason, so ask for those.
      - alert: FarmemBackendDegraded
        expr: |
          farmem_backend_info{health="degraded"}
          unless on (job, instance, backend) (
            farmem_backend_health_info{health_reason=~"is full|has reached its write limit"}
            unless on (job, instance, backend) farmem_backend_degraded_pages > 0
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A backend fails to write, or lacks a server or copies.
          description: *reason
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackenddegraded

      # A tier is meant to fill up when there is another after it.
      - alert: FarmemBackendFull
        expr: |
          farmem_backend_last_tier == 1
          and (
            farmem_backend_full == 1
            or farmem_backend_written_today_bytes >= farmem_backend_write_limit_bytes
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A cgroup's last tier is full, or has reached its write limit.
          description: *reason
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackendfull

      - alert: FarmemPolicyEjected
        expr: farmem_ejected_info
        labels:
          severity: warning
        annotations:
          summary: A policy was ejected, and the built-in clock has taken over.
          description: >-
            The policy {{ $labels.ejected_policy }} was ejected from {{ $labels.cgroup }}
            {{- with $labels.pod }} (pod {{ $labels.namespace }}/{{ . }}){{ end }}
            on {{ $labels.instance }}: {{ $labels.ejected_reason }}.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmempolicyejected

      - alert: FarmemControllerEjected
        expr: farmem_ejected_controller_info
        labels:
          severity: warning
        annotations:
          summary: A controller was ejected, and nothing follows the pressure target.
          description: >-
            The controller {{ $labels.ejected_controller }} was ejected from {{ $labels.cgroup }}
            {{- with $labels.pod }} (pod {{ $labels.namespace }}/{{ . }}){{ end }}
            on {{ $labels.instance }}: {{ $labels.ejected_controller_reason }}.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemcontrollerejected

      # The target is each service's mean. One burst leaves the window before the wait is over.
      - alert: FarmemPressureOverTarget
        expr: |
          avg_over_time(farmem_service_pressure_percent[10m])
          > on (job, instance, cgroup) group_left () farmem_pressure_target_percent
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A service stalls on memory for longer than its target allows.
          description: >-
            {{ $labels.service }}
            {{- with $labels.pod }} (pod {{ $labels.namespace }}/{{ . }}
            {{- with $labels.container }}, container {{ . }}{{ end }}){{ end }}
            on {{ $labels.instance }} has stalled for {{ printf "%.3g" $value }}% of the last
            10 minutes.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmempressureovertarget

      # An attachment that only measures is not meant to save.
      - alert: FarmemSavingNegative
        expr: |
          farmem_saved_bytes < 0
          unless (
            farmem_far_bytes == 0
            and farmem_budget_bytes == +Inf
            and farmem_pressure_target_percent == +Inf
          )
        for: 1h
        labels:
          severity: info
        annotations:
          summary: An attachment takes more RAM than it saves.
          description: >-
            {{ $labels.cgroup }}
            {{- with $labels.pod }} (pod {{ $labels.namespace }}/{{ . }}){{ end }}
            on {{ $labels.instance }} saves {{ humanize1024 $value }}B.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemsavingnegative

      # The timestamp is compared with itself, so the machine's clock need not agree with ours.
      - alert: FarmemMetricsStale
        expr: |
          farmem_textfile_success == 0
          or farmem_textfile_timestamp_seconds == farmem_textfile_timestamp_seconds offset 3m
        for: 3m
        labels:
          severity: warning
        annotations:
          summary: farmem's figures are not being renewed, so its other alerts are blind.
          description: farmem-metrics.service fails or does not run on {{ $labels.instance }}.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemmetricsstale

      - alert: FarmemMetricsMissing
        expr: |
          (last_over_time(farmem_textfile_success[1h]) unless farmem_textfile_success)
          and on (job, instance) up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: farmem's figures have gone, so its other alerts are blind.
          description: node_exporter on {{ $labels.instance }} no longer has farmem's figures.
          runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemmetricsmissing
