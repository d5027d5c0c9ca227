# Alert rules for Prometheus. They expect the scrape job to be named ringcache.
groups:
  - name: ringcache
    rules:
      - alert: RingcacheDown
        expr: up{job="ringcache"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: ringcache on {{ $labels.instance }} does not answer
          description: Its block devices may be waiting. See journalctl -u ringcache.

      - alert: RingcacheFault
        expr: ringcache_fault == 1
        labels: {severity: critical}
        annotations:
          summary: Disk {{ $labels.disk }} has the fault {{ $labels.fault }}
          description: ringcache status says what to do.

      - alert: RingcacheRequestsFail
        expr: sum without (op) (increase(ringcache_request_errors_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Clients of disk {{ $labels.disk }} get errors
          description: Without a fault in ringcache status, a client sends invalid requests.

      - alert: RingcacheDeviceErrors
        expr: increase(ringcache_device_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.device }} device of {{ $labels.disk }} fails operations
          description: Check dmesg and the device's SMART data.

      - alert: RingcacheFlashCorrupts
        expr: increase(ringcache_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The SSD has corrupted cached blocks of disk {{ $labels.disk }}
          description: Leave write-back mode, and replace the SSD.

      - alert: RingcacheForeignWrites
        expr: increase(ringcache_foreign_writes_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Something writes to disk {{ $labels.disk }} around the cache
          description: The log names the process. Stop it, and check the filesystem.

      - alert: RingcacheDirtyDataStuck
        expr: >-
          min_over_time(ringcache_dirty_bytes[6h]) > 0
          and ringcache_dirty_bytes offset 6h > 0
          unless increase(ringcache_cleaned_bytes_total[6h]) > 0
        labels: {severity: warning}
        annotations:
          summary: No dirty data has reached disk {{ $labels.disk }} for 6 hours
          description: It is on the SSD alone. ringcache drain writes it, or says why it cannot.

      - alert: RingcacheSlowRequests
        expr: >-
          histogram_quantile(0.99,
            sum without (op) (rate(ringcache_request_duration_seconds_bucket{op=~"read|write"}[5m]))
          ) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: One in 100 requests to disk {{ $labels.disk }} takes over a second
          description: Look for a failing device, a low drain rate or too small a cache.

      - alert: RingcacheBadSectors
        expr: ringcache_lost_bytes + ringcache_unreadable_bytes + ringcache_unwritable_bytes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanize1024 }}B of dirty data cannot reach disk {{ $labels.disk }}"
          description: ringcache status --json lists the ranges, so that you can find the files.

      - alert: RingcacheCacheFlaps
        expr: increase(ringcache_cache_returns_total[6h]) > 1.5
        labels: {severity: warning}
        annotations:
          summary: The cache of disk {{ $labels.disk }} keeps failing and returning
          description: It returns empty each time. Check the SSD and its link, or raise --io-timeout.

      - alert: RingcacheMemberOut
        expr: ringcache_cache_member_state{state="failed"} == 1 and on (job, instance) ringcache_cache_degraded == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The cache on {{ $labels.instance }} goes on without {{ $labels.member }}
          description: ringcache status says why, and how to replace it.

      - alert: RingcacheMemberCorrupts
        expr: increase(ringcache_cache_repaired_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Bad blocks of {{ $labels.member }} have been repaired from its mirror
          description: Nothing is lost. Check the SSD's SMART data, and replace it if this goes on.

      - alert: RingcacheResyncStuck
        expr: ringcache_cache_member_state{state="resyncing"} == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: The cache has been copied to {{ $labels.member }} for 6 hours
          description: It gives way to clients. Look for a slow or failing SSD.

      - alert: RingcacheCacheWarning
        expr: ringcache_cache_warnings > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The cache on {{ $labels.instance }} is less safe than it looks
          description: Its members may share a drive. ringcache status says what to do.

  - name: ringcache-cluster
    rules:
      - alert: RingcacheEtcdUnreachable
        expr: ringcache_cluster_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} on {{ $labels.instance }} cannot use etcd
          description: Nodes answer no reads without it. ringcache status there says why.

      - alert: RingcacheHomeUnreachable
        expr: ringcache_cluster_home_unreachable == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the home of disk {{ $labels.disk }}"
          description: A gateway's requests wait, and fail after 5 minutes. Its log says why.

      - alert: RingcacheHomeLost
        expr: >-
          max by (job) (ringcache_cluster_disks{home="lost"}
            and on (job, instance) ringcache_cluster_connected == 1) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} of the cluster's disks have lost their home"
          description: ringcache status on any member lists them.

      - alert: RingcacheNodesLost
        expr: >-
          max by (job, layer) (ringcache_cluster_nodes)
          < max by (job, layer) (max_over_time(ringcache_cluster_nodes[1d]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Layer {{ $labels.layer }} has fewer nodes than in the last day
          description: ringcache status on any member lists those that are left.

      - alert: RingcacheSlowNode
        expr: max without (disk) (ringcache_cluster_slow_nodes) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The gateway on {{ $labels.instance }} reads around a slow node
          description: ringcache status there names it. Check its SSD, its load and its network.

      - alert: RingcacheWritesWaitForNodes
        expr: increase(ringcache_cluster_lease_waits_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writes to disk {{ $labels.disk }} keep waiting for a node's lease to run out
          description: A node keeps freezing or losing its network. Stop it.

      - alert: RingcachePeersRefused
        expr: increase(ringcache_cluster_refused_peers_total{cause!="disk"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses peers, for the cause {{ $labels.cause }}"
          description: Its log names them, and says what to do.
