# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: a limit that stays nearly full alerts once for the fleet, and a burst does not
    interval: 1m
    input_series:
      - series: 'sendgate_policy_usage_ratio{job="sendgate", instance="a", policy="daily"}'
        values: 0.95x20
      - series: 'sendgate_policy_usage_ratio{job="sendgate", instance="b", policy="daily"}'
        values: 0.95x20
      - series: 'sendgate_policy_usage_ratio{job="sendgate", instance="a", policy="burst"}'
        values: 0x9 1x5 0x5
      - series: 'sendgate_policy_usage_ratio{job="sendgate", instance="a", policy="roomy"}'
        values: 0.89x20
    alert_rule_test:
      - {alertname: SendgateNearLimit, eval_time: 9m}
      - alertname: SendgateNearLimit
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sendgate, policy: daily, severity: info}
            exp_annotations:
              summary: daily is at 95% of its limit
              runbook: docs/runbook.md#sendgatenearlimit

  - name: the undeliverable share is the whole fleet's, and needs enough messages to mean something
    interval: 1m
    input_series:
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="push", status="undeliverable"}'
        values: 0+10x70
      - series: 'sendgate_messages_total{job="sendgate", instance="b", upstream="push", status="sent"}'
        values: 0+90x70
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="healthy", status="undeliverable"}'
        values: 0+1x70
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="healthy", status="sent"}'
        values: 0+99x70
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="quiet", status="undeliverable"}'
        values: 0x30 1x40
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="quiet", status="sent"}'
        values: 0x30 1x40
    alert_rule_test:
      - {alertname: SendgateUndeliverableShare, eval_time: 5m}
      - alertname: SendgateUndeliverableShare
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: push, severity: warning}
            exp_annotations:
              summary: 10% of the last hour's messages to push were undeliverable
              runbook: docs/runbook.md#sendgateundeliverableshare

  - name: a day in the outbox is ordinary, and 37 hours is not
    interval: 1m
    input_series:
      - series: 'sendgate_outbox_oldest_age_seconds{job="sendgate", instance="a"}'
        values: 86400x20 133200x20
    alert_rule_test:
      - {alertname: SendgateOutboxOld, eval_time: 20m}
      - alertname: SendgateOutboxOld
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: warning}
            exp_annotations:
              summary: A deferred message has waited more than 36 hours
              runbook: docs/runbook.md#sendgateoutboxold

  - name: an outbox that stays behind alerts
    interval: 1m
    input_series:
      - series: 'sendgate_outbox_overdue_seconds{job="sendgate", instance="a"}'
        values: 2x10 120x10
    alert_rule_test:
      - {alertname: SendgateOutboxBehind, eval_time: 10m}
      - alertname: SendgateOutboxBehind
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: critical}
            exp_annotations:
              summary: The outbox is 2m 0s behind its schedule
              runbook: docs/runbook.md#sendgateoutboxbehind

  - name: unknown messages are counted once, however many gateways report them
    interval: 1m
    input_series:
      - series: 'sendgate_outbox_messages{job="sendgate", instance="a", status="unknown"}'
        values: 0x10 2x10
      - series: 'sendgate_outbox_messages{job="sendgate", instance="b", status="unknown"}'
        values: 0x10 2x10
      - series: 'sendgate_outbox_messages{job="sendgate", instance="a", status="deferred"}'
        values: 50x20
    alert_rule_test:
      - {alertname: SendgateUnknownOutcomes, eval_time: 10m}
      - alertname: SendgateUnknownOutcomes
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: warning}
            exp_annotations:
              summary: 2 messages may or may not have been sent
              runbook: docs/runbook.md#sendgateunknownoutcomes

  - name: one gateway's open breaker is enough
    interval: 1m
    input_series:
      - series: 'sendgate_upstream_breaker_open{job="sendgate", instance="a", upstream="push"}'
        values: 0 1 0 1x10
      - series: 'sendgate_upstream_breaker_open{job="sendgate", instance="b", upstream="push"}'
        values: 0x13
    alert_rule_test:
      - {alertname: SendgateBreakerOpen, eval_time: 4m}
      - alertname: SendgateBreakerOpen
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: push, severity: critical}
            exp_annotations:
              summary: push keeps failing
              runbook: docs/runbook.md#sendgatebreakeropen

  - name: held messages alert once for a fleet, until they have left
    interval: 1m
    input_series:
      - series: 'sendgate_held_messages{job="sendgate", instance="a", upstream="push"}'
        values: 0 40x4 0x3
      - series: 'sendgate_held_messages{job="sendgate", instance="b", upstream="push"}'
        values: 0 40x4 0x3
    alert_rule_test:
      - {alertname: SendgateCredentialRefused, eval_time: 1m}
      - alertname: SendgateCredentialRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: push, severity: critical}
            exp_annotations:
              summary: push refuses the credential of 40 messages
              runbook: docs/runbook.md#sendgatecredentialrefused
      - {alertname: SendgateCredentialRefused, eval_time: 7m}

  - name: a failed reload alerts until it is put right
    interval: 1m
    input_series:
      - series: 'sendgate_config_last_reload_successful{job="sendgate", instance="a"}'
        values: 1 0x9 1x5
    alert_rule_test:
      - {alertname: SendgateReloadFailed, eval_time: 12m}
      - alertname: SendgateReloadFailed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: sendgate, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot load its policy file, and would not start again
              runbook: docs/runbook.md#sendgatereloadfailed

  - name: a store that stays down alerts, and a restart does not
    interval: 1m
    input_series:
      - series: 'sendgate_store_up{job="sendgate", instance="a"}'
        values: 1 0 1 0x5
    alert_rule_test:
      - {alertname: SendgateStoreDown, eval_time: 1m}
      - alertname: SendgateStoreDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: sendgate, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot use its store
              runbook: docs/runbook.md#sendgatestoredown

  - name: a gateway that stays down alerts, and a restart does not
    interval: 1m
    input_series:
      - series: 'up{job="sendgate", instance="a"}'
        values: 1 0 1 0x5
    alert_rule_test:
      - {alertname: SendgateDown, eval_time: 1m}
      - alertname: SendgateDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: sendgate, instance: a, severity: critical}
            exp_annotations:
              summary: a does not answer
              runbook: docs/runbook.md#sendgatedown

  - name: notifications alert when none is taken for a while, and when one is dropped
    interval: 1m
    input_series:
      - series: 'sendgate_queued_notifications{job="sendgate", instance="a"}'
        values: 7x60
      - series: 'sendgate_notifications_total{job="sendgate", instance="a", result="delivered"}'
        values: 0+1x20 20x40
      - series: 'sendgate_notifications_total{job="sendgate", instance="a", result="expired"}'
        values: 0x49 1x10
    alert_rule_test:
      - {alertname: SendgateNotificationsStuck, eval_time: 30m}
      - alertname: SendgateNotificationsStuck
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: warning}
            exp_annotations:
              summary: 7 notifications wait, and the application takes none
              runbook: docs/runbook.md#sendgatenotificationsstuck
      - {alertname: SendgateNotificationsDropped, eval_time: 45m}
      - alertname: SendgateNotificationsDropped
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: sendgate, result: expired, severity: critical}
            exp_annotations:
              summary: Notifications have expired, and the application will never get them
              runbook: docs/runbook.md#sendgatenotificationsdropped

  - name: one write to an unknown route alerts for an hour, even if it came before the first scrape
    interval: 1m
    input_series:
      - series: 'sendgate_unknown_routes_total{job="sendgate", instance="a", upstream="push"}'
        values: 0x69 1x90
      - series: 'sendgate_unknown_routes_total{job="sendgate", instance="b", upstream="sms"}'
        values: _x70 1x89
      - series: 'sendgate_unknown_routes_total{job="sendgate", instance="a", upstream="email"}'
        values: 0x160
    alert_rule_test:
      - {alertname: SendgateUnknownRoutes, eval_time: 65m}
      - alertname: SendgateUnknownRoutes
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: push, severity: warning}
            exp_annotations:
              summary: Requests to push use a route that the gateway does not know
              runbook: docs/runbook.md#sendgateunknownroutes
          - exp_labels: {job: sendgate, upstream: sms, severity: warning}
            exp_annotations:
              summary: Requests to sms use a route that the gateway does not know
              runbook: docs/runbook.md#sendgateunknownroutes
      - {alertname: SendgateUnknownRoutes, eval_time: 140m}

  - name: shedding alerts though it keeps the store under the threshold, and so does a store with nothing to shed
    interval: 1m
    input_series:
      - series: 'sendgate_store_used_ratio{job="sendgate", instance="a"}'
        values: 0.82x90
      - series: 'sendgate_records_shed_total{job="sendgate", instance="a"}'
        values: 0x9 500x80
      - series: 'sendgate_store_used_ratio{job="keyed", instance="b"}'
        values: 0.5x9 0.9x9 0.5x70
    alert_rule_test:
      - {alertname: SendgateStoreShedding, eval_time: 9m}
      - alertname: SendgateStoreShedding
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: warning}
            exp_annotations:
              summary: The store is nearly full, and the delivery log is losing its oldest records
              runbook: docs/runbook.md#sendgatestoreshedding
          - exp_labels: {job: keyed, severity: warning}
            exp_annotations:
              summary: The store is nearly full, and the delivery log is losing its oldest records
              runbook: docs/runbook.md#sendgatestoreshedding
      - {alertname: SendgateStoreShedding, eval_time: 80m}

  - name: a loop that stays down alerts, and one that recovers does not
    interval: 1m
    input_series:
      - series: 'sendgate_loop_up{job="sendgate", instance="a", loop="outbox"}'
        values: 1x9 0x9 1x9
      - series: 'sendgate_loop_up{job="sendgate", instance="a", loop="reload"}'
        values: 1x14 0 1x14
    alert_rule_test:
      - {alertname: SendgateLoopDown, eval_time: 9m}
      - alertname: SendgateLoopDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sendgate, instance: a, loop: outbox, severity: critical}
            exp_annotations:
              summary: The outbox loop of a is stuck or keeps failing
              runbook: docs/runbook.md#sendgateloopdown
      - {alertname: SendgateLoopDown, eval_time: 25m}

  - name: a step of the clock alerts until the gap has closed
    interval: 1m
    input_series:
      - series: 'sendgate_clock_ahead_seconds{job="sendgate", instance="a"}'
        values: 1x9 -600x9 0x9
    alert_rule_test:
      - {alertname: SendgateClockStepped, eval_time: 9m}
      - alertname: SendgateClockStepped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sendgate, severity: warning}
            exp_annotations:
              summary: The gateway's time is 10m 0s from the clock's
              runbook: docs/runbook.md#sendgateclockstepped
      - {alertname: SendgateClockStepped, eval_time: 25m}

  - name: a closed count alerts once for a fleet, unless its policy is in shadow mode
    interval: 1m
    input_series:
      - series: 'sendgate_policy_closed_counts{job="sendgate", instance="a", policy="sick", mode="enforced"}'
        values: 0x4 1x9 0x10
      - series: 'sendgate_policy_closed_counts{job="sendgate", instance="b", policy="sick", mode="enforced"}'
        values: 0x4 1x9 0x10
      - series: 'sendgate_policy_closed_counts{job="sendgate", instance="a", policy="trial", mode="shadow"}'
        values: 1x25
    alert_rule_test:
      - {alertname: SendgateCountClosed, eval_time: 4m}
      - alertname: SendgateCountClosed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: sendgate, policy: sick, severity: warning}
            exp_annotations:
              summary: sick has closed 1 of its counts, because their messages fail
              runbook: docs/runbook.md#sendgatecountclosed
      - {alertname: SendgateCountClosed, eval_time: 20m}

  - name: a line alerts while its provider has closed it
    interval: 1m
    input_series:
      - series: 'sendgate_line_state{job="sendgate", instance="a", upstream="text", line="+15555550100", state="offline"}'
        values: 1x10
      - series: 'sendgate_line_state{job="sendgate", instance="a", upstream="text", line="+15555550101", state="online"}'
        values: 1x10
    alert_rule_test:
      - {alertname: SendgateLineClosed, eval_time: 4m}
      - alertname: SendgateLineClosed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: text, line: "+15555550100", severity: warning}
            exp_annotations:
              summary: +15555550100 of text takes no new contacts
              runbook: docs/runbook.md#sendgatelineclosed

  - name: undelivered receipts alert when they are over a tenth of what was sent
    interval: 1m
    input_series:
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="sms", status="sent"}'
        values: 0+100x30
      - series: 'sendgate_receipts_total{job="sendgate", instance="a", upstream="sms", receipt="undelivered"}'
        values: 0+20x30
      - series: 'sendgate_messages_total{job="sendgate", instance="a", upstream="email", status="sent"}'
        values: 0+100x30
      - series: 'sendgate_receipts_total{job="sendgate", instance="a", upstream="email", receipt="undelivered"}'
        values: 0+5x30
    alert_rule_test:
      - {alertname: SendgateUndeliveredShare, eval_time: 5m}
      - alertname: SendgateUndeliveredShare
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sendgate, upstream: sms, severity: warning}
            exp_annotations:
              summary: Over 10% of what sms took was reported undelivered
              runbook: docs/runbook.md#sendgateundeliveredshare

  - name: lost log lines alert for a quarter of an hour
    interval: 1m
    input_series:
      - series: 'sendgate_log_lines_lost_total{job="sendgate", instance="a"}'
        values: 0x9 7x30
    alert_rule_test:
      - {alertname: SendgateLogLinesLost, eval_time: 9m}
      - alertname: SendgateLogLinesLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: sendgate, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot write its log
              runbook: docs/runbook.md#sendgateloglineslost
      - {alertname: SendgateLogLinesLost, eval_time: 30m}
