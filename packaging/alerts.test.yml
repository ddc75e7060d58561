# For `promtool test rules`. Nodes a and b have the key, c is in its hold-down, d lacks it, and e dies.
rule_files: [alerts.yml]
evaluation_interval: 5m
tests:
  - interval: 5m
    input_series:
      - {series: 'rootsentry_build_info{job="dns", instance="a"}', values: 1x600}
      - {series: 'rootsentry_build_info{job="dns", instance="b"}', values: 1x600}
      - {series: 'rootsentry_build_info{job="dns", instance="c"}', values: 1x600}
      - {series: 'rootsentry_anchor_trusted{job="dns", instance="a", zone=".", key_tag="2", state="valid"}', values: 1x600}
      - {series: 'rootsentry_anchor_trusted{job="dns", instance="b", zone=".", key_tag="2", state="valid"}', values: 1x600}
      - {series: 'rootsentry_anchor_trusted{job="dns", instance="c", zone=".", key_tag="2", state="add-pend"}', values: 0x600}
      - {series: 'rootsentry_warnings{job="dns", instance="a", kind="missing-key"}', values: 0x600}
      - {series: 'rootsentry_warnings{job="dns", instance="d", kind="missing-key"}', values: 1x600}
      - {series: 'rootsentry_warnings{job="dns", instance="d", kind="missing-signer"}', values: 0x12 1x600}
      - {series: 'rootsentry_warnings{job="dns", instance="b", kind="save-failed"}', values: 0x12 1x600}
      - {series: 'rootsentry_warnings{job="dns", instance="a", kind="revoked-key-trusted"}', values: 0x12 1x600}
      - {series: 'rootsentry_warnings{job="dns", instance="c", kind="differs-from-validator"}', values: 0x12 1x600}
      - {series: 'rootsentry_refresh_age_seconds{job="dns", instance="c", zone="."}', values: 200000+300x600}
      - {series: 'rootsentry_build_info{job="dns", instance="e"}', values: 1x3}
      - {series: 'up{job="dns", instance="e"}', values: 1x3 0x600}
      - {series: 'up{job="web", instance="f"}', values: 0x600}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="RootsentryDown", instance="e"}', value: 1}
          - {labels: '{alertname="RootsentryNotReadyForRollover", instance="d"}', value: 1}
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 49h
        exp_samples:
          - {labels: '{alertname="RootsentryBehindTheFleet", instance="c"}', value: 1}
          - {labels: '{alertname="RootsentryCannotValidate", instance="d"}', value: 1}
          - {labels: '{alertname="RootsentryDown", instance="e"}', value: 1}
          - {labels: '{alertname="RootsentryNeedsAttention", instance="b"}', value: 1}
          - {labels: '{alertname="RootsentryNotReadyForRollover", instance="d"}', value: 1}
          - {labels: '{alertname="RootsentryRefreshStale", instance="c"}', value: 1}
          - {labels: '{alertname="RootsentryRevokedKeyTrusted", instance="a"}', value: 1}
          - {labels: '{alertname="RootsentrySentinelUntrue", instance="c"}', value: 1}
