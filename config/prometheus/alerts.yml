# Alert rules for a Prometheus job named zmesh. alerts-test.yml is their test.
groups:
  - name: zmesh
    rules:
      - alert: ZmeshDown
        expr: up{job="zmesh"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: ZmeshNotReady
        expr: zmesh_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is still recovering or catching up, or was forgotten"

      - alert: ZmeshPeerUnreachable
        expr: zmesh_peer_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not hear {{ $labels.peer }}"

      - alert: ZmeshDialFailing
        expr: zmesh_dials_failing > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot link with an address; CRDT.PEER LIST says why"

      - alert: ZmeshPeerLagging
        expr: zmesh_peer_lag_seconds > 30 and zmesh_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.peer }} is behind {{ $labels.instance }}"

      - alert: ZmeshDigestMismatch
        expr: zmesh_peer_digest_equal == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} and {{ $labels.peer }} have seen the same writes and differ"

      - alert: ZmeshBatonAway
        expr: zmesh_baton_away == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write to the exclusive keys {{ $labels.pattern }}"

      - alert: ZmeshClockSkew
        expr: zmesh_peer_skewed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "the clocks of {{ $labels.instance }} and {{ $labels.peer }} disagree"

      - alert: ZmeshMarkersHeld
        expr: zmesh_peer_holds_markers == 1 and zmesh_peer_up == 0
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps markers for {{ $labels.peer }}; bring it back or forget it"

      - alert: ZmeshRepeatedMerges
        expr: increase(zmesh_state_merges_total[1h]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps taking snapshots; raise its peers' repl-backlog-size"

      - alert: ZmeshLogFailing
        expr: zmesh_log_failing == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log, and refuses writes"

      - alert: ZmeshSnapshotFailing
        expr: zmesh_snapshot_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write a snapshot, so its log grows"

      - alert: ZmeshMemoryNearlyFull
        expr: zmesh_memory_used_bytes / (zmesh_memory_max_bytes > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near maxmemory"

      - alert: ZmeshClientsNearlyFull
        expr: zmesh_clients / zmesh_clients_max > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near maxclients"

      # A state merge may take as much again as the data, for a while. maxmemory does not count that, and the system does.
      - alert: ZmeshResidentMemoryHigh
        expr: >
          zmesh_memory_resident_bytes > 1.5 * (zmesh_memory_max_bytes > 0)
          or zmesh_memory_resident_bytes > 2^30 and zmesh_memory_resident_bytes > 2 * zmesh_memory_used_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes far more memory than maxmemory or its data"

      - alert: ZmeshCertificateExpiring
        expr: zmesh_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "the certificate in {{ $labels.setting }} on {{ $labels.instance }} expires within 14 days"
