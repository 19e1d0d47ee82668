# SPDX-License-Identifier: GPL-2.0
# For `promtool test rules`: when each alert fires, when it does not, and what it says. The tests
# in guests check the rules against what farmemctl really prints.
rule_files: [../../packaging/monitoring/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a backend that is down or off, whatever the reason is from minute to minute
    interval: 1m
    input_series:
      - {series: 'farmem_backend_info{instance="a",backend="ssd",health="down"}', values: 1x9}
      - series: farmem_backend_health_info{instance="a",backend="ssd",health_reason="fails to read"}
        values: 1 stale
      - series: farmem_backend_health_info{instance="a",backend="ssd",health_reason="has lost pages"}
        values: _ 1x8
      - {series: 'farmem_backend_info{instance="b",backend="ssd",health="off"}', values: 1x9}
      - series: farmem_backend_health_info{instance="b",backend="ssd",health_reason="is off"}
        values: 1x9
      - {series: 'farmem_backend_info{instance="a",backend="well",health="ok"}', values: 1x9}
      - {series: 'farmem_backend_info{instance="a",backend="blip",health="down"}', values: 1 stale}
      - {series: 'farmem_backend_info{instance="a",backend="ill",health="degraded"}', values: 1x9}
    alert_rule_test:
      - {alertname: FarmemBackendDown, eval_time: 0m}
      - alertname: FarmemBackendDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, backend: ssd, health: down}
            exp_annotations:
              <<: &down
                summary: A backend is lost or off.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackenddown
              description: The backend ssd on a has lost pages.
          - exp_labels: {severity: critical, instance: b, backend: ssd, health: "off"}
            exp_annotations: {<<: *down, description: The backend ssd on b is off.}

  - name: reads that failed lately
    interval: 1m
    input_series:
      - {series: 'farmem_backend_read_errors_total{instance="a",backend="ssd"}', values: 0 0 1x20}
      - {series: 'farmem_backend_read_errors_total{instance="a",backend="old"}', values: 8x20}
      - {series: 'farmem_backend_read_errors_total{instance="a",backend="remade"}', values: 8 0x20}
    alert_rule_test:
      - {alertname: FarmemReadsFailed, eval_time: 1m}
      - alertname: FarmemReadsFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, backend: ssd}
            exp_annotations:
              summary: A backend has failed to read pages, so processes may have died.
              description: The backend ssd on a has failed to read pages in the last 15 minutes.
              runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemreadsfailed
      - {alertname: FarmemReadsFailed, eval_time: 18m}

  - name: a degraded backend, unless it only lacks room
    interval: 1m
    input_series:
      - {series: 'farmem_backend_info{instance="a",backend="ssd",health="degraded"}', values: 1x9}
      - series: farmem_backend_health_info{instance="a",backend="ssd",health_reason="fails to write"}
        values: 1x9
      - {series: 'farmem_backend_info{instance="b",backend="ssd",health="degraded"}', values: 1x9}
      - series: >-
          farmem_backend_health_info{instance="b",backend="ssd",
          health_reason="has reached its write limit"}
        values: 1x9
      - {series: 'farmem_backend_info{instance="a",backend="pool",health="degraded"}', values: 1x9}
      - series: farmem_backend_health_info{instance="a",backend="pool",health_reason="is full"}
        values: 1x9
      - {series: 'farmem_backend_degraded_pages{instance="a",backend="pool"}', values: 7x9}
      - {series: 'farmem_backend_info{instance="b",backend="pool",health="degraded"}', values: 1x9}
      - series: farmem_backend_health_info{instance="b",backend="pool",health_reason="is full"}
        values: 1x9
      - {series: 'farmem_backend_degraded_pages{instance="b",backend="pool"}', values: 0x9}
      - {series: 'farmem_backend_info{instance="a",backend="well",health="ok"}', values: 1x9}
    alert_rule_test:
      - {alertname: FarmemBackendDegraded, eval_time: 4m}
      - alertname: FarmemBackendDegraded
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, backend: ssd, health: degraded}
            exp_annotations:
              <<: &degraded
                summary: A backend fails to write, or lacks a server or copies.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackenddegraded
              description: The backend ssd on a fails to write.
          - exp_labels: {severity: warning, instance: a, backend: pool, health: degraded}
            exp_annotations: {<<: *degraded, description: The backend pool on a is full.}

  - name: a last tier without room
    interval: 1m
    input_series:
      - {series: 'farmem_backend_last_tier{instance="a",backend="zram"}', values: 1x9}
      - {series: 'farmem_backend_full{instance="a",backend="zram"}', values: 1x9}
      - series: farmem_backend_health_info{instance="a",backend="zram",health_reason="is full"}
        values: 1x9
      - {series: 'farmem_backend_last_tier{instance="b",backend="zram"}', values: 0x9}
      - {series: 'farmem_backend_full{instance="b",backend="zram"}', values: 1x9}
      - {series: 'farmem_backend_last_tier{instance="a",backend="ssd"}', values: 1x9}
      - {series: 'farmem_backend_written_today_bytes{instance="a",backend="ssd"}', values: 100x9}
      - {series: 'farmem_backend_write_limit_bytes{instance="a",backend="ssd"}', values: 100x9}
      - series: >-
          farmem_backend_health_info{instance="a",backend="ssd",
          health_reason="has reached its write limit"}
        values: 1x9
      - {series: 'farmem_backend_last_tier{instance="b",backend="ssd"}', values: 1x9}
      - {series: 'farmem_backend_full{instance="b",backend="ssd"}', values: 0x9}
      - {series: 'farmem_backend_written_today_bytes{instance="b",backend="ssd"}', values: 99x9}
      - {series: 'farmem_backend_write_limit_bytes{instance="b",backend="ssd"}', values: 100x9}
    alert_rule_test:
      - {alertname: FarmemBackendFull, eval_time: 4m}
      - alertname: FarmemBackendFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, backend: zram}
            exp_annotations:
              <<: &full
                summary: A cgroup's last tier is full, or has reached its write limit.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmembackendfull
              description: The backend zram on a is full.
          - exp_labels: {severity: warning, instance: a, backend: ssd}
            exp_annotations:
              <<: *full
              description: The backend ssd on a has reached its write limit.

  - name: an ejected policy or controller, until there is another
    interval: 1m
    input_series:
      - series: farmem_ejected_info{instance="a",cgroup="/job",ejected_policy="p",ejected_reason="why"}
        values: _ 1 stale
      - series: >-
          farmem_ejected_controller_info{instance="a",cgroup="/pod1",namespace="shop",pod="web",
          ejected_controller="c",ejected_controller_reason="why"}
        values: _ 1 stale
    alert_rule_test:
      - alertname: FarmemPolicyEjected
        eval_time: 1m
        exp_alerts:
          - exp_labels:
              {severity: warning, instance: a, cgroup: /job, ejected_policy: p, ejected_reason: why}
            exp_annotations:
              summary: A policy was ejected, and the built-in clock has taken over.
              description: "The policy p was ejected from /job on a: why."
              runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmempolicyejected
      - alertname: FarmemControllerEjected
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cgroup: /pod1, namespace: shop, pod: web,
                         ejected_controller: c, ejected_controller_reason: why}
            exp_annotations:
              summary: A controller was ejected, and nothing follows the pressure target.
              description: "The controller c was ejected from /pod1 (pod shop/web) on a: why."
              runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemcontrollerejected
      - {alertname: FarmemPolicyEjected, eval_time: 2m}
      - {alertname: FarmemControllerEjected, eval_time: 2m}

  - name: a service whose mean is over its target, but not one burst or a swing
    interval: 1m
    input_series:
      - {series: 'farmem_pressure_target_percent{instance="a",cgroup="/s"}', values: 0.1x30}
      - series: farmem_service_pressure_percent{instance="a",cgroup="/s",service="/s/over"}
        values: 0.125x30
      - series: >-
          farmem_service_pressure_percent{instance="a",cgroup="/s",service="/s/1",
          namespace="shop",pod="web",container="redis"}
        values: 2x30
      - series: farmem_service_pressure_percent{instance="a",cgroup="/s",service="/s/under"}
        values: 0.09x30
      - series: farmem_service_pressure_percent{instance="a",cgroup="/s",service="/s/burst"}
        values: 50 50 0x28
      - series: farmem_service_pressure_percent{instance="a",cgroup="/s",service="/s/swings"}
        values: 0.15 0 0.15 0 0.15 0 0.15 0 0.15 0 0.15 0 0.15 0 0.15 0
      - {series: 'farmem_pressure_target_percent{instance="b",cgroup="/s"}', values: Inf+0x30}
      - series: farmem_service_pressure_percent{instance="b",cgroup="/s",service="/s/no-target"}
        values: 50x30
    alert_rule_test:
      - {alertname: FarmemPressureOverTarget, eval_time: 14m}
      - alertname: FarmemPressureOverTarget
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, cgroup: /s, service: /s/over}
            exp_annotations:
              <<: &pressure
                summary: A service stalls on memory for longer than its target allows.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmempressureovertarget
              description: /s/over on a has stalled for 0.125% of the last 10 minutes.
          - exp_labels: {severity: warning, instance: a, cgroup: /s, service: /s/1,
                         namespace: shop, pod: web, container: redis}
            exp_annotations:
              <<: *pressure
              description: >-
                /s/1 (pod shop/web, container redis) on a has stalled for 2% of the last 10 minutes.

  - name: a saving that stays negative, unless the attachment only measures
    interval: 1m
    input_series:
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/starts"}', values: -4096x30 4096x40}
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/even"}', values: 0x70}
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/idle"}', values: -4096x70}
      - {series: 'farmem_far_bytes{instance="a",cgroup="/idle"}', values: 0x70}
      - {series: 'farmem_budget_bytes{instance="a",cgroup="/idle"}', values: Inf+0x70}
      - {series: 'farmem_pressure_target_percent{instance="a",cgroup="/idle"}', values: Inf+0x70}
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/far"}', values: -2097152x70}
      - {series: 'farmem_far_bytes{instance="a",cgroup="/far"}', values: 4096x70}
      - {series: 'farmem_budget_bytes{instance="a",cgroup="/far"}', values: Inf+0x70}
      - {series: 'farmem_pressure_target_percent{instance="a",cgroup="/far"}', values: Inf+0x70}
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/budget"}', values: -4096x70}
      - {series: 'farmem_far_bytes{instance="a",cgroup="/budget"}', values: 0x70}
      - {series: 'farmem_budget_bytes{instance="a",cgroup="/budget"}', values: 8388608x70}
      - {series: 'farmem_pressure_target_percent{instance="a",cgroup="/budget"}', values: Inf+0x70}
      - {series: 'farmem_saved_bytes{instance="a",cgroup="/target"}', values: -4096x70}
      - {series: 'farmem_far_bytes{instance="a",cgroup="/target"}', values: 0x70}
      - {series: 'farmem_budget_bytes{instance="a",cgroup="/target"}', values: Inf+0x70}
      - {series: 'farmem_pressure_target_percent{instance="a",cgroup="/target"}', values: 1x70}
    alert_rule_test:
      - {alertname: FarmemSavingNegative, eval_time: 59m}
      - alertname: FarmemSavingNegative
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: info, instance: a, cgroup: /far}
            exp_annotations:
              <<: &negative
                summary: An attachment takes more RAM than it saves.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemsavingnegative
              description: /far on a saves -2MiB.
          - exp_labels: {severity: info, instance: a, cgroup: /budget}
            exp_annotations: {<<: *negative, description: /budget on a saves -4kiB.}
          - exp_labels: {severity: info, instance: a, cgroup: /target}
            exp_annotations: {<<: *negative, description: /target on a saves -4kiB.}

  - name: a file that is stale or has gone, but not a wrong clock or a machine that is down
    interval: 1m
    input_series:
      - {series: 'farmem_textfile_success{instance="fails"}', values: 1 1 1 0x70}
      - {series: 'farmem_textfile_success{instance="fails once"}', values: 1 1 1 1 1 1 0 1x70}
      - {series: 'farmem_textfile_timestamp_seconds{instance="stuck"}', values: 0x70}
      - {series: 'farmem_textfile_timestamp_seconds{instance="slow clock"}', values: -9000+60x70}
      - {series: 'farmem_textfile_success{instance="well"}', values: 1x70}
      - {series: 'up{instance="well"}', values: 1x70}
      - {series: 'farmem_textfile_success{instance="gone"}', values: 1 stale}
      - {series: 'up{instance="gone"}', values: 1x70}
      - {series: 'farmem_textfile_success{instance="down"}', values: 1 stale}
      - {series: 'farmem_textfile_timestamp_seconds{instance="down"}', values: 0 stale}
      - {series: 'up{instance="down"}', values: 1 0x70}
      - {series: 'up{instance="without farmem"}', values: 1x70}
    alert_rule_test:
      - {alertname: FarmemMetricsStale, eval_time: 5m}
      - alertname: FarmemMetricsStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: fails}
            exp_annotations:
              <<: &stale
                summary: farmem's figures are not being renewed, so its other alerts are blind.
                runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemmetricsstale
              description: farmem-metrics.service fails or does not run on fails.
          - exp_labels: {severity: warning, instance: stuck}
            exp_annotations:
              <<: *stale
              description: farmem-metrics.service fails or does not run on stuck.
      - {alertname: FarmemMetricsMissing, eval_time: 5m}
      - alertname: FarmemMetricsMissing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gone}
            exp_annotations:
              summary: farmem's figures have gone, so its other alerts are blind.
              description: node_exporter on gone no longer has farmem's figures.
              runbook_url: file:///usr/share/doc/farmem/monitoring.md#farmemmetricsmissing
      - {alertname: FarmemMetricsMissing, eval_time: 62m}
