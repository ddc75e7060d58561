# Prometheus rules for rootsentry. No key tag is written here, so they hold for every rollover.
groups:
  - name: rootsentry
    rules:
      # The share of the fleet that trusts each current root key.
      - record: key_tag:rootsentry_root_key_trusted:share
        expr: >
          sum by (key_tag) (max by (job, instance, key_tag) (
            rootsentry_anchor_trusted{zone=".", state=~"add-pend|valid"}))
          / on () group_left () count(rootsentry_build_info)

      - alert: RootsentryCannotValidate
        expr: rootsentry_warnings{kind=~"missing-signer|no-trusted-key"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} trusts no key that signs an anchored zone"
          remedy: "`rootsentry ctl status` names the key to add."

      - alert: RootsentrySentinelUntrue
        expr: rootsentry_warnings{kind=~"differs-from-validator|validator-not-validating"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The sentinel of {{ $labels.instance }} does not tell the truth about its validator"
          remedy: "`rootsentry ctl status` names the keys and the remedy."

      - alert: RootsentryRevokedKeyTrusted
        expr: rootsentry_warnings{kind="revoked-key-trusted"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The validator of {{ $labels.instance }} still trusts a key that has been revoked"
          remedy: "Take the key out of the validator's anchors, and restart the validator."

      - alert: RootsentryNotReadyForRollover
        expr: rootsentry_warnings{kind="missing-key"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks a published key, and will not learn it by itself"
          remedy: "Add the key to the validator's anchors, or set `export`."

      - alert: RootsentryBehindTheFleet
        expr: >
          rootsentry_build_info
          * on () group_left (key_tag) bottomk(1, key_tag:rootsentry_root_key_trusted:share > 0.5 < 1)
          unless on (job, instance, key_tag) rootsentry_anchor_trusted{zone="."} == 1
        for: 2d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not trust root key {{ $labels.key_tag }}, as most nodes do"
          remedy: "`rootsentry ctl anchors list` shows whether a hold-down will end in time."

      # RFC 5011 §2.3 has the root refreshed daily.
      - alert: RootsentryRefreshStale
        expr: rootsentry_refresh_age_seconds{zone="."} > 3 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not seen the root's keys for three days"
          remedy: "`rootsentry ctl anchors refresh` gives the reason."

      - alert: RootsentryNeedsAttention
        expr: >
          rootsentry_warnings{kind!~"missing-key|missing-signer|no-trusted-key|refresh-failed",
            kind!~"differs-from-validator|validator-not-validating|revoked-key-trusted"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} warns of {{ $labels.kind }}"
          remedy: "`rootsentry ctl status` gives the cause and the remedy."

      - alert: RootsentryDown
        expr: up == 0 and on (job, instance) last_over_time(rootsentry_build_info[7d])
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer, so its keys are unknown"
          remedy: "See `systemctl status rootsentry`."
