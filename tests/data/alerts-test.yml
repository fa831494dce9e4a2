# For `promtool test rules`. In each test, the pool at /good must raise nothing.
rule_files: [../../packaging/pbfs-alerts.yml]
evaluation_interval: 1m

tests:
  - name: one pool of several dies, and another vanishes
    interval: 1m
    input_series:
      - {series: 'pbfs_up{instance="a", mountpoint="/good"}', values: 1x60}
      - {series: 'pbfs_up{instance="a", mountpoint="/blink"}', values: 1x9 0 stale 1x48}
      - {series: 'pbfs_up{instance="a", mountpoint="/dead"}', values: 1x9 0x50}
      - {series: 'pbfs_up{instance="a", mountpoint="/gone"}', values: 1x9 stale}
      - {series: 'pbfs_up{instance="b", mountpoint="/gone"}', values: 1x60}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 11m, exp_samples: []}
      - expr: &firing count by (alertname, mountpoint) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="PbfsDaemonDown", mountpoint="/dead"}', value: 1}
          - {labels: '{alertname="PbfsPoolVanished", mountpoint="/gone"}', value: 1}
    alert_rule_test:
      - alertname: PbfsPoolVanished
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, mountpoint: /gone, severity: critical}
            exp_annotations: {summary: The pool at /gone reports no metrics any more. Check that it is mounted.}

  - name: no pool has ever reported
    interval: 1m
    promql_expr_test:
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="PbfsNoMetrics"}', value: 1}]}

  - name: the file is no longer written
    interval: 1m
    input_series:
      - {series: 'pbfs_up{mountpoint="/good"}', values: 1x30}
      - {series: 'node_textfile_mtime_seconds{file="/var/lib/node/pbfs.prom"}', values: 0+60x10 600x20}
      - {series: 'node_textfile_mtime_seconds{file="pbfs.prom"}', values: 0+60x10 600x20}
      - {series: 'node_textfile_mtime_seconds{file="apt.prom"}', values: 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 19m, exp_samples: []}
      - {expr: *firing, eval_time: 22m, exp_samples: [{labels: '{alertname="PbfsMetricsStale"}', value: 2}]}

  - name: disks and data are lost
    interval: 1m
    input_series:
      - {series: 'pbfs_up{mountpoint="/good"}', values: 1x10}
      - {series: 'pbfs_health{mountpoint="/good", health="healthy"}', values: 1x10}
      - {series: 'pbfs_health{mountpoint="/good", health="failed"}', values: 0x10}
      - {series: 'pbfs_can_lose_disks{mountpoint="/good"}', values: 1x10}
      - {series: 'pbfs_damaged_bytes{mountpoint="/good"}', values: 0x10}
      - {series: 'pbfs_health{mountpoint="/bad", health="healthy"}', values: 0x10}
      - {series: 'pbfs_health{mountpoint="/bad", health="failed"}', values: 1x10}
      - {series: 'pbfs_can_lose_disks{mountpoint="/bad"}', values: 0x10}
      - {series: 'pbfs_damaged_bytes{mountpoint="/bad"}', values: 4096x10}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="PbfsPoolUnhealthy", mountpoint="/bad"}', value: 1}
          - {labels: '{alertname="PbfsPoolFailed", mountpoint="/bad"}', value: 1}
          - {labels: '{alertname="PbfsNoRedundancy", mountpoint="/bad"}', value: 1}
          - {labels: '{alertname="PbfsDataDamaged", mountpoint="/bad"}', value: 1}

  - name: errors from before the first scrape count until they are cleared
    interval: 1m
    input_series:
      - {series: 'pbfs_up{mountpoint="/good"}', values: 1x10}
      - {series: 'pbfs_disk_read_errors_total{mountpoint="/bad", path="/d1"}', values: 0x10}
      - {series: 'pbfs_disk_write_errors_total{mountpoint="/bad", path="/d1"}', values: 0x10}
      - {series: 'pbfs_disk_checksum_errors_total{mountpoint="/bad", path="/d1"}', values: 3x5 0x4}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="PbfsDiskErrors", mountpoint="/bad"}', value: 1}]
      - {expr: *firing, eval_time: 7m, exp_samples: []}

  # The clock of a test starts at 0, so earlier scrubs have negative times.
  - name: scrubs are overdue or never ran, and a disk is forgotten
    interval: 5m
    input_series:
      - {series: 'pbfs_up{mountpoint="/good"}', values: 1x310}
      - {series: 'pbfs_scrub_finished_timestamp_seconds{mountpoint="/good"}', values: -2700000x310}
      - {series: 'pbfs_scrub_finished_timestamp_seconds{mountpoint="/old"}', values: -3500000x310}
      - {series: 'pbfs_scrub_finished_timestamp_seconds{mountpoint="/never"}', values: 0x310}
      - {series: 'pbfs_disk_state{mountpoint="/good", state="online"}', values: 1x310}
      - {series: 'pbfs_disk_state{mountpoint="/bad", state="offline"}', values: 1x310}
    promql_expr_test:
      - {expr: *firing, eval_time: 23h, exp_samples: []}
      - expr: *firing
        eval_time: 25h
        exp_samples:
          - {labels: '{alertname="PbfsScrubOverdue", mountpoint="/old"}', value: 1}
          - {labels: '{alertname="PbfsScrubOverdue", mountpoint="/never"}', value: 1}
          - {labels: '{alertname="PbfsDiskLeftOffline", mountpoint="/bad"}', value: 1}
