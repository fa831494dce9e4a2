# Alert rules for Prometheus. They expect the output of `pbfs status --prometheus` in a file named pbfs.prom, which is
# written every minute for node_exporter's textfile collector.
groups:
  - name: pbfs
    rules:
      - alert: PbfsPoolFailed
        expr: pbfs_health{health="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: The pool at {{ $labels.mountpoint }} has failed. Run pbfs status for the next step.

      - alert: PbfsNoRedundancy
        expr: pbfs_can_lose_disks == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The pool at {{ $labels.mountpoint }} cannot lose another disk. Run pbfs status for the next step.

      - alert: PbfsPoolUnhealthy
        expr: pbfs_health{health="healthy"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The pool at {{ $labels.mountpoint }} is not healthy. Run pbfs status for the next step.

      - alert: PbfsDataDamaged
        expr: pbfs_damaged_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: Some files in {{ $labels.mountpoint }} cannot be read. Run pbfs status to list them.

      - alert: PbfsDiskErrors
        expr: pbfs_disk_read_errors_total + pbfs_disk_write_errors_total + pbfs_disk_checksum_errors_total > 0
        labels: {severity: warning}
        annotations:
          summary: The disk {{ $labels.path }} has had errors. Check it, and then replace it or run pbfs clear.

      - alert: PbfsDiskLeftOffline
        expr: pbfs_disk_state{state="offline"} == 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The disk {{ $labels.path }} has been offline for a day. Run pbfs online, or replace it.

      # The time is 0 for a pool that was never scrubbed. The delay leaves a new pool time for its first scrub.
      - alert: PbfsScrubOverdue
        expr: pbfs_scrub_finished_timestamp_seconds == 0 or time() - pbfs_scrub_finished_timestamp_seconds > 40 * 86400
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: No scrub of {{ $labels.mountpoint }} has finished in 40 days. Run pbfs scrub, and enable its timer.

      - alert: PbfsDaemonDown
        expr: pbfs_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon of {{ $labels.mountpoint }} does not answer. See its log, and mount the pool again.

      # It lasts for a week. Silence it for a pool that was unmounted on purpose.
      - alert: PbfsPoolVanished
        expr: last_over_time(pbfs_up[7d]) unless pbfs_up
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The pool at {{ $labels.mountpoint }} reports no metrics any more. Check that it is mounted.

      - alert: PbfsNoMetrics
        expr: absent(pbfs_up)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: No pool reports metrics. Check the job that writes pbfs.prom.

      - alert: PbfsMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?pbfs\\.prom"} > 600
        labels: {severity: warning}
        annotations:
          summary: The metrics in {{ $labels.file }} are over ten minutes old. Check the job that writes them.
