# Every gateway reports the same outbox and the same counts, so those are taken with max, never summed.
groups:
  - name: sendgate
    rules:
      - alert: SendgateNearLimit
        expr: max by (job, policy) (sendgate_policy_usage_ratio) >= 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.policy }} is at {{ $value | humanizePercentage }} of its limit"
          runbook: docs/runbook.md#sendgatenearlimit

      - alert: SendgateCountClosed
        expr: max by (job, policy) (sendgate_policy_closed_counts{mode="enforced"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.policy }} has closed {{ $value }} of its counts, because their messages fail"
          runbook: docs/runbook.md#sendgatecountclosed

      - alert: SendgateLineClosed
        expr: max by (job, upstream, line) (sendgate_line_state{state=~"paused|degraded|offline|blocked"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.line }} of {{ $labels.upstream }} takes no new contacts"
          runbook: docs/runbook.md#sendgatelineclosed

      - alert: SendgateUndeliveredShare
        expr: |
          sum by (job, upstream) (increase(sendgate_receipts_total{receipt="undelivered"}[1h]))
            / (sum by (job, upstream) (increase(sendgate_messages_total{status="sent"}[1h])) >= 20)
            > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of what {{ $labels.upstream }} took was reported undelivered"
          runbook: docs/runbook.md#sendgateundeliveredshare

      - alert: SendgateUndeliverableShare
        expr: |
          sum by (job, upstream) (increase(sendgate_messages_total{status="undeliverable"}[1h]))
            / (sum by (job, upstream) (increase(sendgate_messages_total{status=~"sent|undeliverable"}[1h])) >= 20)
            > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the last hour's messages to {{ $labels.upstream }} were undeliverable"
          runbook: docs/runbook.md#sendgateundeliverableshare

      - alert: SendgateOutboxOld
        expr: max by (job) (sendgate_outbox_oldest_age_seconds) > 36 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A deferred message has waited more than 36 hours
          runbook: docs/runbook.md#sendgateoutboxold

      - alert: SendgateOutboxBehind
        expr: max by (job) (sendgate_outbox_overdue_seconds) > 60
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The outbox is {{ $value | humanizeDuration }} behind its schedule
          runbook: docs/runbook.md#sendgateoutboxbehind

      - alert: SendgateUnknownOutcomes
        expr: max by (job) (sendgate_outbox_messages{status="unknown"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} messages may or may not have been sent"
          runbook: docs/runbook.md#sendgateunknownoutcomes

      # The second half finds a gateway that met such a route before it was first scraped.
      - alert: SendgateUnknownRoutes
        expr: |
          sum by (job, upstream) (
            increase(sendgate_unknown_routes_total[1h]) > 0
              or (sendgate_unknown_routes_total > 0 unless sendgate_unknown_routes_total offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: Requests to {{ $labels.upstream }} use a route that the gateway does not know
          runbook: docs/runbook.md#sendgateunknownroutes

      - alert: SendgateBreakerOpen
        expr: max by (job, upstream) (sendgate_upstream_breaker_open) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.upstream }} keeps failing"
          runbook: docs/runbook.md#sendgatebreakeropen

      - alert: SendgateNotificationsStuck
        expr: |
          max by (job) (sendgate_queued_notifications) > 0
            unless sum by (job) (increase(sendgate_notifications_total{result="delivered"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} notifications wait, and the application takes none"
          runbook: docs/runbook.md#sendgatenotificationsstuck

      - alert: SendgateNotificationsDropped
        expr: sum by (job, result) (increase(sendgate_notifications_total{result=~"overflowed|expired"}[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Notifications have {{ $labels.result }}, and the application will never get them
          runbook: docs/runbook.md#sendgatenotificationsdropped

      - alert: SendgateCredentialRefused
        expr: max by (job, upstream) (sendgate_held_messages) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.upstream }} refuses the credential of {{ $value }} messages"
          runbook: docs/runbook.md#sendgatecredentialrefused

      - alert: SendgateReloadFailed
        expr: sendgate_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load its policy file, and would not start again"
          runbook: docs/runbook.md#sendgatereloadfailed

      - alert: SendgateStoreDown
        expr: sendgate_store_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use its store"
          runbook: docs/runbook.md#sendgatestoredown

      - alert: SendgateStoreShedding
        expr: |
          max by (job) (sendgate_store_used_ratio) >= 0.85
            or sum by (job) (increase(sendgate_records_shed_total[1h])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The store is nearly full, and the delivery log is losing its oldest records
          runbook: docs/runbook.md#sendgatestoreshedding

      - alert: SendgateLoopDown
        expr: sendgate_loop_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.loop }} loop of {{ $labels.instance }} is stuck or keeps failing"
          runbook: docs/runbook.md#sendgateloopdown

      - alert: SendgateClockStepped
        expr: max by (job) (abs(sendgate_clock_ahead_seconds)) > 5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The gateway's time is {{ $value | humanizeDuration }} from the clock's
          runbook: docs/runbook.md#sendgateclockstepped

      - alert: SendgateLogLinesLost
        expr: increase(sendgate_log_lines_lost_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log"
          runbook: docs/runbook.md#sendgateloglineslost

      - alert: SendgateDown
        expr: up{job="sendgate"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          runbook: docs/runbook.md#sendgatedown
