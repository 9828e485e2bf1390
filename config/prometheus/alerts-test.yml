# promtool test rules alerts-test.yml
rule_files: [alerts.yml]
tests:
  - name: a peer that is away is unreachable and not also lagging, and no maxmemory is no alarm
    interval: 1m
    input_series:
      - {series: 'zmesh_peer_up{instance="a",peer="b"}', values: 0x10}
      - {series: 'zmesh_peer_lag_seconds{instance="a",peer="b"}', values: 0+60x10}
      - {series: 'zmesh_peer_up{instance="a",peer="c"}', values: 1x10}
      - {series: 'zmesh_peer_lag_seconds{instance="a",peer="c"}', values: 60x10}
      - {series: 'zmesh_memory_used_bytes{instance="a"}', values: 95x10}
      - {series: 'zmesh_memory_max_bytes{instance="a"}', values: 0x10}
      - {series: 'zmesh_memory_used_bytes{instance="c"}', values: 95x10}
      - {series: 'zmesh_memory_max_bytes{instance="c"}', values: 100x10}
    promql_expr_test:
      - expr: count by (alertname, instance, peer) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ZmeshPeerUnreachable",instance="a",peer="b"}', value: 1}
          - {labels: '{alertname="ZmeshPeerLagging",instance="a",peer="c"}', value: 1}
          - {labels: '{alertname="ZmeshMemoryNearlyFull",instance="c"}', value: 1}

  - name: resident memory is held against maxmemory and against the data, and a certificate against the time
    interval: 1m
    input_series:
      - {series: 'zmesh_memory_resident_bytes{instance="past"}', values: 160x15}
      - {series: 'zmesh_memory_max_bytes{instance="past"}', values: 100x15}
      - {series: 'zmesh_memory_resident_bytes{instance="bloated"}', values: 5000000000x15}
      - {series: 'zmesh_memory_used_bytes{instance="bloated"}', values: 1000000000x15}
      - {series: 'zmesh_memory_max_bytes{instance="bloated"}', values: 0x15}
      - {series: 'zmesh_memory_resident_bytes{instance="empty"}', values: 15000000x15}
      - {series: 'zmesh_memory_used_bytes{instance="empty"}', values: 1000000x15}
      - {series: 'zmesh_memory_max_bytes{instance="empty"}', values: 0x15}
      - {series: 'zmesh_certificate_expiry_timestamp_seconds{instance="soon"}', values: 1000000x15}
      - {series: 'zmesh_certificate_expiry_timestamp_seconds{instance="later"}', values: 2000000x15}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ZmeshResidentMemoryHigh",instance="past"}', value: 1}
          - {labels: '{alertname="ZmeshResidentMemoryHigh",instance="bloated"}', value: 1}
          - {labels: '{alertname="ZmeshCertificateExpiring",instance="soon"}', value: 1}

  - name: a baton that stays away is an alarm, and one that is back soon is none
    interval: 30s
    input_series:
      - {series: 'zmesh_baton_away{instance="a",pattern="jobs:*"}', values: 1x6}
      - {series: 'zmesh_baton_away{instance="a",pattern="lock:*"}', values: 0 0 0 0 0 1 1}
    promql_expr_test:
      - expr: count by (alertname, pattern) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="ZmeshBatonAway",pattern="jobs:*"}', value: 1}
