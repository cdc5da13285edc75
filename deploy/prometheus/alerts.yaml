# Example rules. Every router reports on the whole cluster, hence the max() and min().
# Each runbook_url is relative to the repository. docs/alerts.md shows how to point them at your copy of the docs.
groups:
  - name: millpond
    rules:
      - alert: MillpondRepositoriesUnavailable
        expr: min(millpond_repositories_unavailable) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} repositories cannot be served. millpond status gives the cause and the next step."
          runbook_url: docs/alerts.md#millpondrepositoriesunavailable
      # Every other rule depends on a router's metrics, so only these two fire when no router answers.
      - alert: MillpondNoRouter
        expr: absent(up{job="millpond"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus can scrape no router. Clients may be unable to reach the cluster."
          runbook_url: docs/alerts.md#millpondnorouter
      - alert: MillpondRouterDown
        expr: up{job="millpond"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Prometheus cannot scrape the router at {{ $labels.instance }}."
          runbook_url: docs/alerts.md#millpondrouterdown
      - alert: MillpondDatabaseDown
        expr: millpond_database_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach PostgreSQL. Git stops after database_outage_grace."
          runbook_url: docs/alerts.md#millponddatabasedown
      - alert: MillpondDatabaseWrong
        expr: max(millpond_problems{kind="database", state="unavailable"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The database is lost, or disagrees with the logs. See millpond status, which says whether to run millpond recover-catalog."
          runbook_url: docs/alerts.md#millponddatabasewrong
      - alert: MillpondDatabaseRestored
        expr: max(millpond_warnings{kind="database_restored"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "The database went back in time, so revoked tokens may be back. Check them, then run millpond acknowledge-restore."
          runbook_url: docs/alerts.md#millponddatabaserestored
      - alert: MillpondKeptCopy
        expr: max(millpond_warnings{kind="kept_copy"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "A node keeps a copy that may have pushes which its set lost. See millpond status, which says where it is."
          runbook_url: docs/alerts.md#millpondkeptcopy
      - alert: MillpondCannotCreate
        expr: max(millpond_problems{kind="too_few_storages"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Too few storages are up to create a repository. Bring nodes back, or add some."
          runbook_url: docs/alerts.md#millpondcannotcreate
      - alert: MillpondMoveStuck
        expr: max(millpond_problems{kind="move_stuck"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A move is stuck before its switch. Bring back the majority of both storage sets, and the database."
          runbook_url: docs/alerts.md#millpondmovestuck
      - alert: MillpondReplicasDiffer
        expr: max(millpond_problems{kind="diverged"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A storage has diverged from the others. Keep its disk: millpond status says where its copies are."
          runbook_url: docs/alerts.md#millpondreplicasdiffer
      - alert: MillpondSetStopped
        expr: max(millpond_problems{kind="stopped"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A node has stopped a storage set. millpond status says why. Remove the cause and restart the node."
          runbook_url: docs/alerts.md#millpondsetstopped
      - alert: MillpondStorageRolledBack
        expr: max(millpond_problems{kind="rolled_back"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage has gone back to older data and has not caught up. Start the storage that has the newest data."
          runbook_url: docs/alerts.md#millpondstoragerolledback
      - alert: MillpondStorageReplaced
        expr: max(millpond_problems{kind="replaced"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A node started on an empty data directory. If a mount is missing, put it back and restart the node."
          runbook_url: docs/alerts.md#millpondstoragereplaced
      - alert: MillpondReplicaDamaged
        expr: max(millpond_problems{kind="damaged"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Damaged replicas have not been repaired. Run millpond repo verify on those that millpond status names."
          runbook_url: docs/alerts.md#millpondreplicadamaged
      - alert: MillpondReplicaStuck
        expr: max(millpond_problems{kind="behind"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage is stuck behind its log. Run millpond doctor --config on its machine."
          runbook_url: docs/alerts.md#millpondreplicastuck
      - alert: MillpondDiskLow
        expr: max(millpond_problems{kind="low_disk"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A storage is low on disk and accepts no new data. Free some space, or add a node and rebalance."
          runbook_url: docs/alerts.md#millponddisklow
      - alert: MillpondNotHealthy
        expr: min(millpond_health{state="healthy"}) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The cluster has not been healthy for 30 minutes. millpond status gives the cause and the next step."
          runbook_url: docs/alerts.md#millpondnothealthy
      - alert: MillpondUnderReplicated
        expr: max(millpond_repositories_under_replicated) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} repositories have fewer good copies than they should. See millpond status."
          runbook_url: docs/alerts.md#millpondunderreplicated
      - alert: MillpondStorageDown
        expr: max by (storage) (millpond_storage_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No router reaches {{ $labels.storage }}."
          runbook_url: docs/alerts.md#millpondstoragedown
      - alert: MillpondDiskFilling
        expr: min by (storage) (predict_linear(millpond_storage_room_bytes[6h], 86400)) <= 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage }} will reach min_free_space within a day. Add a node and rebalance."
          runbook_url: docs/alerts.md#millponddiskfilling
      - alert: MillpondReplicaBehind
        expr: max by (storage) (millpond_replicas_behind) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.storage }} has had replicas behind or damaged for 15 minutes. See its log."
          runbook_url: docs/alerts.md#millpondreplicabehind
      - alert: MillpondFrequentElections
        expr: max by (set) (increase(millpond_elections_total[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "Storage set {{ $labels.set }} keeps changing leader. Look for a slow disk or a bad link."
          runbook_url: docs/alerts.md#millpondfrequentelections
      - alert: MillpondErrors
        expr: sum(rate(millpond_requests_total{status=~"5..|429"}[5m])) / sum(rate(millpond_requests_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 2% of requests fail or are turned away."
          runbook_url: docs/alerts.md#millponderrors
      - alert: MillpondSlowAdvertisements
        expr: histogram_quantile(0.99, sum by (le) (rate(millpond_request_seconds_bucket{route="git_advertise"}[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Git's first request takes over a second."
          runbook_url: docs/alerts.md#millpondslowadvertisements
      - alert: MillpondJobFailed
        expr: max(delta(millpond_jobs{state="failed"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A job has failed. See millpond job list."
          runbook_url: docs/alerts.md#millpondjobfailed
      - alert: MillpondMirrorFailing
        expr: max(millpond_mirrors{state="failing"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A mirror cannot be synced. The routers' logs say which."
          runbook_url: docs/alerts.md#millpondmirrorfailing
      - alert: MillpondWebhookFailing
        expr: max(millpond_webhooks_failing) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A webhook's receiver is not accepting its events. The routers' logs say which."
          runbook_url: docs/alerts.md#millpondwebhookfailing
      - alert: MillpondBackupTooOld
        expr: min(millpond_backup_age_seconds) > 26 * 3600
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "There has been no complete backup for over a day."
          runbook_url: docs/alerts.md#millpondbackuptooold
