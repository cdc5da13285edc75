# Example rules. Every router reports on the whole cluster, hence the max() and min().
groups:
  - name: millpond
    rules:
      - alert: MillpondRepositoriesUnavailable
        expr: min(millpond_repositories_unavailable) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} repositories cannot be served. millpond status gives the cause and the next step."
      - alert: MillpondDatabaseDown
        expr: millpond_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach PostgreSQL. Git stops after database_outage_grace."
      - alert: MillpondDatabaseWrong
        expr: max(millpond_problems{kind="database", state="unavailable"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The database is lost, or disagrees with the logs. See millpond status, which says whether to run millpond recover-catalog."
      - alert: MillpondDatabaseRestored
        expr: max(millpond_warnings{kind="database_restored"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "The database went back in time, so revoked tokens may be back. Check them, then run millpond acknowledge-restore."
      - alert: MillpondKeptCopy
        expr: max(millpond_warnings{kind="kept_copy"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "A node keeps a copy that may have pushes which its set lost. See millpond status, which says where it is."
      - alert: MillpondCannotCreate
        expr: max(millpond_problems{kind="too_few_storages"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Too few storages are up to create a repository. Bring nodes back, or add some."
      - alert: MillpondMoveStuck
        expr: max(millpond_problems{kind="move_stuck"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A move is stuck before its switch. Bring back the majority of both storage sets, and the database."
      - alert: MillpondReplicasDiffer
        expr: max(millpond_problems{kind="diverged"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A storage has diverged from the others. Keep its disk: millpond status says where its copies are."
      - alert: MillpondSetStopped
        expr: max(millpond_problems{kind="stopped"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A node has stopped a storage set. millpond status says why. Remove the cause and restart the node."
      - alert: MillpondStorageRolledBack
        expr: max(millpond_problems{kind="rolled_back"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage has gone back to older data and has not caught up. Start the storage that has the newest."
      - alert: MillpondStorageReplaced
        expr: max(millpond_problems{kind="replaced"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A node started on an empty data directory. If a mount is missing, put it back and restart the node."
      - alert: MillpondReplicaDamaged
        expr: max(millpond_problems{kind="damaged"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Damaged replicas have not been repaired. Run millpond repo verify on those that millpond status names."
      - alert: MillpondReplicaStuck
        expr: max(millpond_problems{kind="behind"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage is stuck behind its log. Run millpond doctor --config on its machine."
      - alert: MillpondDiskLow
        expr: max(millpond_problems{kind="low_disk"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage takes no new data. Free some space, or add a node and rebalance."
      - alert: MillpondNotHealthy
        expr: min(millpond_health{state="healthy"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The cluster has not been healthy for 30 minutes. millpond status gives the cause and the next step."
      - alert: MillpondUnderReplicated
        expr: max(millpond_repositories_under_replicated) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} repositories have fewer good copies than they should. See millpond status."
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
