# For `promtool test rules`. All is well for most of an hour, and then everything goes wrong on disk "bad".
rule_files: [prometheus-alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ringcache"}', values: 1x60 0x400}
      - {series: 'up{job="other"}', values: 0x460}
      - {series: 'ringcache_fault{disk="bad",fault="data-lost"}', values: 0x60 1x400}
      - {series: 'ringcache_request_errors_total{disk="bad",op="read"}', values: 3x60 3+1x400}
      - {series: 'ringcache_device_errors_total{disk="bad",device="cache"}', values: 3x60 3+1x400}
      - {series: 'ringcache_checksum_errors_total{disk="bad"}', values: 3x60 3+1x400}
      - {series: 'ringcache_foreign_writes_total{disk="bad"}', values: 3x60 3+1x400}
      - {series: 'ringcache_lost_bytes{disk="bad"}', values: 0x460}
      - {series: 'ringcache_unreadable_bytes{disk="bad"}', values: 0x460}
      - {series: 'ringcache_unwritable_bytes{disk="bad"}', values: 0x60 4096x400}
      - {series: 'ringcache_cache_returns_total{disk="bad"}', values: 0x100 1x100 2x260}
      - {series: 'ringcache_cache_returns_total{disk="busy"}', values: 0x100 1x360}
      - {series: 'ringcache_dirty_bytes{disk="bad"}', values: 4096x460}
      - {series: 'ringcache_cleaned_bytes_total{disk="bad"}', values: 0x460}
      - {series: 'ringcache_dirty_bytes{disk="busy"}', values: 4096x460}
      - {series: 'ringcache_cleaned_bytes_total{disk="busy"}', values: 0+4096x460}
      - {series: 'ringcache_cache_degraded', values: 0x60 1x400}
      - {series: 'ringcache_cache_member_state{member="a",state="failed"}', values: 0x60 1x400}
      - {series: 'ringcache_cache_member_state{member="b",state="current"}', values: 1x460}
      - {series: 'ringcache_cache_member_state{member="c",state="resyncing"}', values: 0x58 1x402}
      - {series: 'ringcache_cache_repaired_blocks_total{member="b"}', values: 3x60 3+1x400}
      - {series: 'ringcache_cache_warnings', values: 0x60 1x400}
      - {series: 'ringcache_cluster_connected{instance="cut-off"}', values: 1x60 0x400}
      - {series: 'ringcache_cluster_connected{instance="well"}', values: 1x460}
      - {series: 'ringcache_cluster_disks{instance="cut-off",home="lost"}', values: 0x460}
      - {series: 'ringcache_cluster_disks{instance="well",home="lost"}', values: 0x60 1x400}
      - {series: 'ringcache_cluster_disks{instance="well",home="stopped"}', values: 1x460}
      - {series: 'ringcache_cluster_home_unreachable{disk="bad"}', values: 0x60 1x400}
      - {series: 'ringcache_cluster_nodes{layer="a"}', values: 2x20 1x5 2x34 1x400}
      - {series: 'ringcache_cluster_slow_nodes{disk="bad"}', values: 0x60 1x400}
      - {series: 'ringcache_cluster_lease_waits_total{disk="bad"}', values: 3x60 3+1x400}
      - {series: 'ringcache_cluster_refused_peers_total{cause="disk"}', values: 0+1x460}
      - {series: 'ringcache_cluster_refused_peers_total{cause="greeting"}', values: 3x60 3+1x400}
      - series: ringcache_request_duration_seconds_bucket{disk="bad",op="read",le="0.25"}
        values: 0+10x60 600x400
      - series: ringcache_request_duration_seconds_bucket{disk="bad",op="read",le="4"}
        values: 0+10x460
      - series: ringcache_request_duration_seconds_bucket{disk="bad",op="read",le="+Inf"}
        values: 0+10x460
    promql_expr_test:
      - {expr: ALERTS, eval_time: 55m, exp_samples: []}
      - expr: count by (alertname, disk) (ALERTS{alertstate="firing"})
        eval_time: 7h
        exp_samples:
          - {labels: '{alertname="RingcacheDown"}', value: 1}
          - {labels: '{alertname="RingcacheFault",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheRequestsFail",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheDeviceErrors",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheFlashCorrupts",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheForeignWrites",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheDirtyDataStuck",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheBadSectors",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheCacheFlaps",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheSlowRequests",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheMemberOut"}', value: 1}
          - {labels: '{alertname="RingcacheMemberCorrupts"}', value: 1}
          - {labels: '{alertname="RingcacheResyncStuck"}', value: 1}
          - {labels: '{alertname="RingcacheCacheWarning"}', value: 1}
          - {labels: '{alertname="RingcacheEtcdUnreachable"}', value: 1}
          - {labels: '{alertname="RingcacheHomeUnreachable",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcacheHomeLost"}', value: 1}
          - {labels: '{alertname="RingcacheNodesLost"}', value: 1}
          - {labels: '{alertname="RingcacheSlowNode"}', value: 1}
          - {labels: '{alertname="RingcacheWritesWaitForNodes",disk="bad"}', value: 1}
          - {labels: '{alertname="RingcachePeersRefused"}', value: 1}
