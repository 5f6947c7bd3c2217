openapi: 3.1.0
info:
  title: Sendgate admin API
  version: "1"
  description: >-
    Served on the admin listener. Times are RFC 3339 in UTC, and null where there is none.
    No answer holds a message's text or a credential.
security: [{token: []}, {}]

paths:
  /api/messages:
    get:
      operationId: listMessages
      summary: The delivery log, newest first. Follow `next_cursor` until it is null, even past an empty page.
      parameters:
        - &status {name: status, in: query, description: "One status, or several with commas between.", schema: {type: string}}
        - &upstream {name: upstream, in: query, schema: {type: string}}
        - &client {name: client, in: query, schema: {type: string}}
        - &receipt {name: receipt, in: query, schema: {enum: [delivered, read, undelivered]}}
        - &campaign {name: campaign, in: query, schema: {type: string}}
        - &policy {name: policy, in: query, description: "The last policy to stop or delay the message, or a shadow policy that would have.", schema: {type: string}}
        - &recipient {name: recipient, in: query, description: One address in any spelling., schema: {type: string}}
        - &person {name: person, in: query, description: Any one address of a person., schema: {type: string}}
        - &since {name: since, in: query, description: "A time, or how long ago, such as `24h`.", schema: {type: string}}
        - &until {name: until, in: query, description: The same. It is not included., schema: {type: string}}
        - {name: cursor, in: query, schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 50}}
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}}
        default: &error {$ref: "#/components/responses/Error"}
  /api/messages.csv:
    get:
      operationId: exportMessages
      summary: Every match, as CSV.
      parameters: [*status, *upstream, *client, *receipt, *campaign, *policy, *recipient, *person, *since, *until]
      responses:
        "200": {description: A header and one row for each message., content: {text/csv: {schema: {type: string}}}}
        default: *error
  /api/messages/retry:
    post:
      operationId: retryMessages
      summary: Retry several messages, oldest first.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [ids]
              properties:
                ids: &ids {type: array, minItems: 1, maxItems: 200, items: {type: string}}
                reason: &reason {type: [string, "null"], description: "Why, for the audit log. The first 500 characters are kept."}
                ignore_limits: &ignore {type: boolean, default: false, description: "Opt-outs, denials and provider plans still hold."}
      responses: &batch
        "200": {description: What became of each., content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}}
        default: *error
  /api/messages/cancel:
    post:
      operationId: cancelMessages
      summary: Cancel several messages.
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [ids], properties: {ids: *ids, reason: *reason}}}}
      responses: *batch
  /api/messages/{id}:
    get:
      operationId: getMessage
      summary: One message, with its decisions and attempts.
      parameters:
        - &id {name: id, in: path, required: true, description: "Its Sendgate-Id, or the id in a deferred answer's body.", schema: {type: string}}
      responses: &message
        "200": {description: The message., content: {application/json: {schema: {$ref: "#/components/schemas/Message"}}}}
        default: *error
  /api/messages/{id}/retry:
    post:
      operationId: retryMessage
      summary: Judge a message afresh. The answer waits up to two seconds for the result.
      parameters: [*id]
      requestBody:
        content: {application/json: {schema: {type: object, properties: {ignore_limits: *ignore, reason: *reason}}}}
      responses: *message
  /api/messages/{id}/cancel:
    post:
      operationId: cancelMessage
      summary: Stop a deferred message, or dismiss an undeliverable one.
      parameters: [*id]
      requestBody: &why {content: {application/json: {schema: {type: object, properties: {reason: *reason}}}}}
      responses: *message
  /api/messages/{id}/settle:
    post:
      operationId: settleMessage
      summary: Record whether an unknown message was sent. One that was not is refunded.
      parameters: [*id]
      requestBody:
        required: true
        content: {application/json: {schema: {type: object, required: [sent], properties: {sent: {type: boolean}, reason: *reason}}}}
      responses: *message
  /api/policies:
    get:
      operationId: listPolicies
      summary: Each policy in plain words, with its fullest counts and its decisions.
      responses:
        "200":
          description: Each upstream's own, then those across all upstreams.
          content:
            application/json:
              schema: {type: object, properties: {policies: {type: array, items: {$ref: "#/components/schemas/Policy"}}}}
        default: *error
  /api/usage:
    get:
      operationId: getUsage
      summary: Who has used a limit in its window, and when it will be full.
      parameters:
        - {name: policy, in: query, required: true, schema: {type: string}}
        - {name: by, in: query, schema: {enum: [client, campaign, class], default: campaign}}
        - {name: per, in: query, description: "One of its counts, as `field=value`, with `&` between several fields. By default all.", schema: {type: string}}
      responses:
        "200": {description: The usage., content: {application/json: {schema: {$ref: "#/components/schemas/Usage"}}}}
        default: *error
  /api/room:
    get:
      operationId: getRoom
      summary: How full the limit that stopped each message is now.
      parameters:
        - {name: ids, in: query, required: true, description: "Up to 100, with commas between.", schema: {type: string}}
      responses:
        "200": {description: Those that a limit stopped., content: {application/json: {schema: {$ref: "#/components/schemas/Room"}}}}
        default: *error
  /api/history:
    get:
      operationId: getHistory
      summary: Messages by outcome over time, for the whole fleet. By default the last 24 hours.
      parameters: [*since, *until]
      responses:
        "200": {description: The history., content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}}
        default: *error
  /api/explain:
    post:
      operationId: explain
      summary: What would happen to a request now, and why. Nothing is charged or sent.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [upstream, path]
              properties:
                upstream: {type: string}
                client: {type: string, description: Whom it is from. No token is needed.}
                method: {type: string, default: POST}
                path: {type: string, description: "With any query, and without the upstream's prefix."}
                headers: {type: object, additionalProperties: {type: string}}
                body: {description: Text is taken as it is. Anything else is encoded as JSON or a form.}
                at: {description: "Ignored, so that a recorded line can be pasted."}
      responses:
        "200": {description: The verdict., content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}}
        default: *error
  /api/upstreams/{name}/pause:
    post:
      operationId: pauseUpstream
      summary: Reject sends and hold the outbox, on every gateway that shares the store.
      parameters: [&name {name: name, in: path, required: true, schema: {type: string}}]
      requestBody: *why
      responses: &switched
        "200":
          description: The new state.
          content: {application/json: {schema: {type: object, properties: {name: {type: string}, paused: {type: boolean}}}}}
        default: *error
  /api/upstreams/{name}/resume:
    post:
      operationId: resumeUpstream
      summary: End a pause, and lift the provider's back-offs.
      parameters: [*name]
      requestBody: *why
      responses: *switched
  /api/clients/{name}/pause:
    post:
      operationId: pauseClient
      summary: Reject one client's sends and hold its outbox, on every upstream.
      parameters: [*name]
      requestBody: *why
      responses: *switched
  /api/clients/{name}/resume:
    post:
      operationId: resumeClient
      summary: End a client's pause. 409 if there is none.
      parameters: [*name]
      requestBody: *why
      responses: *switched
  /api/campaigns/{name}/pause:
    post:
      operationId: pauseCampaign
      summary: Reject one campaign's sends and hold its outbox, on every upstream. It need not have begun.
      parameters: [*name]
      requestBody: *why
      responses: *switched
  /api/campaigns/{name}/resume:
    post:
      operationId: resumeCampaign
      summary: End a campaign's pause. 409 if there is none.
      parameters: [*name]
      requestBody: *why
      responses: *switched
  /api/pauses:
    get:
      operationId: listPauses
      summary: What is paused, by whom and why.
      responses:
        "200": {description: Upstreams first., content: {application/json: {schema: {$ref: "#/components/schemas/Pauses"}}}}
        default: *error
  /api/audit:
    get:
      operationId: listAudit
      summary: The latest 5,000 actions and reloads of the whole fleet, newest first.
      parameters:
        - {name: cursor, in: query, schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 200, default: 50}}
      responses:
        "200": {description: A page., content: {application/json: {schema: {$ref: "#/components/schemas/Audit"}}}}
        default: *error
  /api/me:
    get:
      operationId: getMe
      summary: Whose token this is.
      responses:
        "200":
          description: "A name in `admin.users`, `admin.token`, or `anonymous` where no token is needed."
          content: {application/json: {schema: {type: object, properties: {name: {type: string}, role: {enum: [viewer, operator]}}}}}
        default: *error
  /api/clock/reset:
    post:
      operationId: resetClock
      summary: After a step of the clock, have every gateway take its time at once.
      requestBody: *why
      responses:
        "200":
          description: The new time.
          content: {application/json: {schema: {type: object, properties: {now: {type: string, format: date-time}}}}}
        default: *error
  /api/upstreams/{name}/credentials:
    post:
      operationId: replaceCredential
      summary: Give a new credential to the stored messages whose own the provider refuses.
      parameters: [*name]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [secret]
              properties:
                secret: {type: string}
                reason: *reason
                id: {type: string, description: Where the provider has a pair.}
                replaces: {type: string, description: "The old one's fingerprint. Needed unless exactly one is held."}
      responses:
        "200":
          description: How many messages were given it.
          content: {application/json: {schema: {type: object, properties: {name: {type: string}, messages: {type: integer}}}}}
        default: *error
  /api/people/{address}:
    get:
      operationId: getPerson
      summary: What is known of the person who has this address.
      parameters:
        - &address {name: address, in: path, required: true, description: "A phone number, email or id, in any spelling.", schema: {type: string}}
      responses:
        "200": {description: The person., content: {application/json: {schema: {$ref: "#/components/schemas/Person"}}}}
        default: *error
    delete:
      operationId: erasePerson
      summary: Erase a person. Their opt-outs stay.
      parameters: [*address]
      requestBody: *why
      responses:
        "200": {description: How much was erased., content: {application/json: {schema: {$ref: "#/components/schemas/Erased"}}}}
        default: *error
  /api/people/{address}/opt-out:
    post:
      operationId: recordOptOut
      summary: Refuse every message to this person, at all of their addresses.
      parameters: [*address]
      requestBody: &decision
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [reason]
              additionalProperties: false
              properties:
                reason: {type: string, minLength: 1, maxLength: 500, description: "Who asked for this, and how."}
                scope: {type: string, description: "One provider account, as a look-up names it. By default all."}
                channel: {type: string, description: One channel. By default all.}
      responses: &decided
        "200": {description: The person as they are now., content: {application/json: {schema: {$ref: "#/components/schemas/Person"}}}}
        default: *error
  /api/people/{address}/opt-in:
    post:
      operationId: liftOptOut
      summary: Lift the opt-outs of this address, and of its user's ids.
      parameters: [*address]
      requestBody: *decision
      responses: *decided
  /api/campaigns:
    get:
      operationId: listCampaigns
      summary: Campaigns seen lately, those with messages held back first.
      parameters:
        - {name: search, in: query, description: Part of a name., schema: {type: string}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 500, default: 50}}
      responses:
        "200": {description: The campaigns., content: {application/json: {schema: {$ref: "#/components/schemas/Campaigns"}}}}
        default: *error
  /api/overview:
    get:
      operationId: getOverview
      summary: Recent traffic, the size of the delivery log, and each upstream's health.
      responses:
        "200": {description: The overview., content: {application/json: {schema: {$ref: "#/components/schemas/Overview"}}}}
        default: *error
  /api/status:
    get:
      operationId: getStatus
      summary: This process and its policy file. It answers while the store is down.
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Process"}}}}
        default: *error
  /api/openapi.json:
    get:
      operationId: getOpenApi
      summary: This description.
      responses:
        "200": {description: An OpenAPI document., content: {application/json: {schema: {type: object}}}}
        default: *error
  /healthz:
    get:
      operationId: isAlive
      summary: Whether the process runs.
      security: []
      responses:
        "200": &probe
          description: The state in a few words.
          content: {application/json: {schema: {type: object, properties: {status: {type: string}}}}}
  /readyz:
    get:
      operationId: isReady
      summary: Whether it should be given traffic.
      security: []
      responses: {"200": *probe, "503": *probe}
  /metrics:
    get:
      operationId: getMetrics
      summary: Prometheus metrics.
      security: []
      responses:
        "200": {description: The text format., content: {text/plain: {schema: {type: string}}}}
        default: *error

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "`admin.token`, or that of one of `admin.users`, if the policy file sets any."}
  responses:
    Error:
      description: >-
        400 bad input; 401 a missing or wrong token; 403 a foreign Host or Origin, or not for a viewer; 404 no such thing;
        409 not in a state for that; 413 too large; 422 a request that cannot be counted; 503 the store is down.
      content: {application/json: {schema: {type: object, properties: {error: {type: string}}}}}
  # Every property of an answer is always there.
  schemas:
    Status:
      enum: [sending, sent, deferred, undeliverable, rejected, failed, unknown, cancelled]
    Summary:
      type: object
      properties: &summary
        id: {type: string, format: uuid}
        status: {$ref: "#/components/schemas/Status"}
        policy: {type: [string, "null"], description: The last one to stop or delay it.}
        reason: &text {type: [string, "null"]}
        shadow_policies: {type: array, items: {type: string}, description: Those that would have stopped it.}
        receipt: {enum: [null, delivered, read, undelivered], description: What the provider later said of a sent message.}
        receipt_reason: {enum: [null, dead_address, filtered, sender_blocked, opted_out, other]}
        upstream: {type: string}
        client: {<<: *text, description: "Its name; without `clients`, a fingerprint of its credential."}
        operation: {type: string}
        channel: *text
        class: *text
        campaign: *text
        recipients: {type: array, items: {type: string}, description: "The first three, masked."}
        recipient_count: {type: integer}
        attempts: {type: integer}
        created_at: &time {type: [string, "null"], format: date-time}
        updated_at: *time
        count: {type: integer, description: "How many requests it stands for: 1, unless it is a merged record of refusals."}
        last_refused_at: {<<: *time, description: "Only a merged record has this. It lists no recipients, and `created_at` is its first refusal."}
        due_at: {<<: *time, description: When a deferred message is next judged. Null while it waits for its turn or an event.}
        deadline: {<<: *time, description: When a deferred message becomes undeliverable.}
        actions: {type: array, items: {enum: [retry, cancel, settle]}}
    Message:
      type: object
      properties:
        <<: *summary
        recipients: {type: array, items: {type: string}, description: "All of them: in full, or masked for a viewer."}
        provider: {type: string}
        provider_id: *text
        public_id: {<<: *text, description: "The id the caller was given, if the gateway answered for the provider."}
        fields: &fields {type: object, additionalProperties: {type: string}}
        priority: {type: integer}
        send_at: *time
        in_doubt: {type: boolean, description: An attempt may have reached the provider.}
        ignore_limits: {type: boolean}
        parent: {<<: *text, description: The message it was trimmed from.}
        children: &texts {type: array, items: {type: string}}
        kept_until: *time
        timeline:
          type: array
          items:
            type: object
            properties: {at: *time, event: {type: string, description: "A status, `attempt`, `look-up` or `settled`."}, detail: *text}
    Page:
      type: object
      properties:
        messages: &summaries {type: array, items: {$ref: "#/components/schemas/Summary"}}
        next_cursor: *text
    Batch:
      type: object
      properties:
        messages: *summaries
        refused: {type: array, items: {type: object, properties: {id: {type: string}, error: {type: string}}}}
    Policy:
      type: object
      properties:
        name: {type: string}
        upstream: *text
        kind: {enum: [rate, quota, follow_up, quiet_hours, deny, failure_rate]}
        summary: {type: string, description: In plain words.}
        description: {<<: *text, description: From the policy file.}
        per: *texts
        enabled: {type: boolean}
        shadow: {type: boolean}
        from_plan: {type: boolean}
        max: {type: [number, "null"], description: "Of a ramp, its end. Null if it counts nothing, is off, or lacks subscribers or prices."}
        fullest:
          type: array
          items: {type: object, properties: {per: *fields, used: {type: number}, max: {type: number}, frees_at: *time}}
        failures:
          description: The counts of a `failure_rate` policy. Those that are closed come first, then the worst.
          type: array
          items:
            type: object
            properties:
              per: *fields
              state: {enum: [open, closed, trying]}
              failures: {type: integer, description: "Among the latest outcomes or, while `trying`, among the trials."}
              outcomes: {type: integer}
              tolerated: {type: integer, description: One more failure closes it.}
              closed_until: *time
        decisions:
          <<: &counts {type: object, additionalProperties: {type: integer}}
          description: By this gateway, since it started. `shadow` counts what a shadow policy would have stopped.
    Usage:
      type: object
      properties:
        policy: {type: string}
        by: {enum: [client, campaign, class]}
        unit: {enum: [attempts, messages, requests, contacts, segments, cost, streak]}
        window: &window {type: string, description: "In words, such as `in 24 hours` or `this month`."}
        since: {<<: *time, description: The start of the window.}
        used: {type: number, description: The sum of the rows.}
        max: {type: [number, "null"], description: Null unless the rows are of exactly one count.}
        full_at: {<<: *time, description: "When the fullest count will be full at the present rate: now if it is, null if it will not be or is kept per person."}
        rows:
          type: array
          description: Largest first.
          items:
            type: object
            properties:
              name: {<<: *text, description: "Null for messages that have none. `other` is all that is not listed."}
              used: {type: number}
    Room:
      type: object
      properties:
        messages:
          type: array
          items:
            type: object
            properties:
              id: {type: string}
              policy: {type: string}
              used: {type: number}
              max: {type: number}
              cost: {type: number, description: What the message needs.}
              window: *window
              is_full: {type: boolean}
              room_at: {<<: *time, description: "Null if there is room now, or if time alone will not make any."}
    History:
      type: object
      properties:
        since: {<<: *time, description: "The range that was counted: the one asked for, rounded outwards and cut to what is kept."}
        until: *time
        step_seconds: {type: integer}
        points:
          type: array
          description: Oldest first. A step in which no gateway ran has no point.
          items:
            type: object
            properties:
              at: *time
              sent: &count {type: integer}
              replayed: *count
              deferred: *count
              undeliverable: *count
              rejected: *count
              failed: *count
              unknown: *count
              cancelled: *count
    Fate:
      type: object
      properties: &fate
        status: {$ref: "#/components/schemas/Status"}
        policy: {<<: *text, description: "What would stop it or, if it would be sent, make the caller wait."}
        reason: *text
        retry_at: *time
        recipients: {<<: *texts, description: "The first twenty, masked."}
        recipient_count: {type: integer}
    Explanation:
      type: object
      properties:
        <<: *fate
        at: *time
        fields: *fields
        priority: {type: integer}
        expires_at: {<<: *time, description: No attempt would start later.}
        trimmed: {type: array, items: {$ref: "#/components/schemas/Fate"}}
        policies:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              result: {enum: [allow, wait, defer, drop, reject, shadow, unenforced]}
              reason: *text
              retry_at: *time
              used: &amount {type: [number, "null"]}
              cost: *amount
              max: *amount
    Person:
      type: object
      description: An address is null where only its hash is stored.
      properties:
        known: {type: boolean}
        addresses: *texts
        address_count: {type: integer, description: "All linked addresses, with those known only by their hash."}
        opted_out: {type: boolean}
        opt_outs:
          type: array
          items:
            type: object
            properties:
              address: *text
              scope: {type: string, description: "The provider account, or `*` for all."}
              at: *time
              kind: {type: string, enum: [stop, unsubscribe]}
              channel: *text
              lines: *texts
              reason: *text
              reopened:
                type: array
                description: Later opt-ins that lifted a part of it.
                items: {type: object, properties: {scope: {type: string}, channel: *text, lines: *texts, at: *time}}
        subscriptions:
          type: array
          items:
            type: object
            properties:
              id: *text
              scope: {type: string}
              external_id: *text
              type: {type: string}
              address: *text
              status: {type: string}
              notification_types: *amount
              last_active: *time
        consents:
          type: array
          items: {type: object, properties: {address: *text, scope: {type: string}, at: *time, evidence: {type: string}}}
        lines: {type: array, items: {type: object, properties: {address: *text, upstream: {type: string}, line: {type: string}}}}
        conversations:
          type: array
          items:
            type: object
            properties:
              address: *text
              line: {type: string}
              last_reply: *time
              last_sent: *time
              windows: {type: array, items: {type: object, properties: {policy: {type: string}, until: *time}}}
        streaks:
          type: array
          items:
            type: object
            properties: &standing
              policy: {type: string}
              per: *fields
              address: *text
              used: {type: number}
              max: {type: number}
              left: {type: number}
        caps: {type: array, items: {type: object, properties: {<<: *standing, frees_at: *time}}}
    Erased:
      type: object
      properties:
        addresses: {type: integer}
        opt_outs_kept: {type: integer}
        messages: {type: integer}
        cancelled: {type: integer}
        kept: {<<: *texts, description: "Unsent messages to a group, which cannot go to the others without the person."}
    Pauses:
      type: object
      properties:
        pauses:
          type: array
          description: When and who are null for a pause that an earlier release made.
          items:
            type: object
            properties: {kind: {enum: [upstream, client, campaign]}, name: {type: string}, at: *time, who: *text, reason: *text}
    Audit:
      type: object
      properties:
        next_cursor: *text
        entries:
          type: array
          items:
            type: object
            properties:
              at: *time
              who: {type: string}
              action: {type: string, description: "The end of its route, such as `pause`; or `erase`, or `reload`."}
              target: {type: string, description: "Such as `upstream push` or `12 messages`. A person is never named."}
              reason: *text
              outcome: {enum: [done, failed, unconfirmed], description: "`unconfirmed`: it is under way, or was cut short."}
              detail: *text
              messages: {<<: *texts, description: The ids of those that it changed.}
    Campaigns:
      type: object
      properties:
        more: {type: boolean, description: Some were left out.}
        campaigns:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              policies: {<<: *texts, description: The limits it counts towards.}
              undeliverable: {type: integer}
              deferred: {type: integer}
    Overview:
      type: object
      properties:
        messages: {<<: *counts, description: "In the delivery log, by status."}
        undeliverable_share: {type: number, description: Of the log's sent and undeliverable messages.}
        waiting_requests: {type: integer}
        traffic:
          type: object
          description: The last ten minutes of `/api/history`, oldest first.
          properties:
            step_seconds: {type: integer}
            steps: {type: array, items: {type: object, properties: {at: *time, requests: *counts}}}
        unknown_routes:
          type: array
          description: Writes in no provider's table that this gateway saw in the last day, each upstream's latest first.
          items:
            type: object
            properties:
              upstream: {type: string}
              route: {type: string, description: "The method and path, without ids and secrets."}
              requests: {type: integer}
              last_at: *time
              refused: {type: boolean, description: "The upstream now has `unknown_routes: deny`."}
        upstreams:
          type: array
          items:
            type: object
            properties:
              name: {type: string}
              provider: {type: string}
              plan: *text
              health: {enum: [ok, paused, failing, backing_off, credential_refused]}
              held_messages: {type: integer, description: Deferred because the provider refuses their credential.}
              holds_credentials: {type: boolean, description: The policy file gives them.}
              paused: {type: boolean}
              backing_off_until: *time
              in_flight: {type: integer}
              lines:
                type: array
                description: As the provider last described them. Empty unless it is Sendblue, with `credentials`.
                items:
                  type: object
                  properties:
                    line: {type: string}
                    state: {enum: [online, paused, degraded, offline, blocked, unknown]}
                    takes_new_contacts: {type: boolean, description: "As far as its state goes. Its limits still apply."}
                    new_contacts:
                      type: array
                      items:
                        type: object
                        properties:
                          per: {enum: [hour, day]}
                          used: {type: [integer, "null"]}
                          limit: {type: [integer, "null"]}
                    read_at: *time
              messages: *counts
              attempts: {<<: *counts, description: "By this gateway since it started, by outcome."}
              receipts: {<<: *counts, description: "Taken by this gateway since it started, by receipt."}
    Process:
      type: object
      properties:
        version: {type: string}
        now: *time
        started_at: *time
        draining: {type: boolean}
        troubled_loops: {<<: *fields, description: "Each background loop that is `stuck` or `failing`."}
        store:
          type: object
          properties:
            used: {type: number, description: "The share of its room that is in use, or 0 if it has no limit."}
            shedding: {type: boolean}
            records_shed: {type: integer, description: By this gateway since it started.}
            full: {type: boolean, description: New messages are refused.}
        clock_ahead_seconds: {type: number, description: "The gateway's time less the clock's, after a step."}
        upstreams: {<<: *fields, description: Each one's provider.}
        clients: *texts
        policies: *texts
        reload:
          type: object
          properties: {file: {type: string}, loaded_at: *time, failed_at: *time, error: *text, warnings: *texts}
