# Example rules. Every router reports on the whole cluster, hence the max() and min().
groups:
  - name: millpond
    rules:
      - alert: MillpondRepositoriesUnavailable
        expr: min(millpond_repositories_unavailable) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} repositories have no majority of storages. Bring their nodes back."
      - alert: MillpondDatabaseDown
        expr: millpond_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach PostgreSQL. Git stops after database_outage_grace."
      - alert: MillpondUnderReplicated
        expr: max(millpond_repositories_under_replicated) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} repositories have fewer copies up than they should. See millpond status."
      - alert: MillpondStorageDown
        expr: max by (storage) (millpond_storage_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No router reaches {{ $labels.storage }}."
      - alert: MillpondDiskFilling
        expr: min by (storage) (predict_linear(millpond_storage_room_bytes[6h], 86400)) <= 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage }} will take no more data within a day. Add a node and rebalance."
      - alert: MillpondReplicaBehind
        expr: max by (storage) (min_over_time(millpond_replicas_behind[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage }} has had replicas behind or damaged for 15 minutes. See its log."
      - alert: MillpondFrequentElections
        expr: max by (set) (increase(millpond_elections_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "Storage set {{ $labels.set }} keeps changing leader. Look for a slow disk or a bad link."
      - alert: MillpondErrors
        expr: sum(rate(millpond_requests_total{status=~"5..|429"}[5m])) / sum(rate(millpond_requests_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 2% of requests fail or are turned away."
      - alert: MillpondSlowAdvertisements
        expr: histogram_quantile(0.99, sum by (le) (rate(millpond_request_seconds_bucket{route="git_advertise"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Git's first request takes over a second."
      - alert: MillpondJobFailed
        expr: max(delta(millpond_jobs{state="failed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A job has failed. See millpond job list."
      - alert: MillpondWebhookFailing
        expr: max(millpond_webhooks_failing) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A webhook's receiver is not taking its events. The routers' logs say which."
