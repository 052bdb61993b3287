# List this file under `rule_files`. The thresholds are starting points: fit them to your traffic.
# A series begins at its first count, which increase() would miss, so one that is new in the window counts whole.
groups:
  - name: trm-runtime
    rules:
      - alert: TrmRequestsFail
        expr: |
          sum by (gen_ai_agent_name) (((increase(trm_requests_total{trm_outcome="failed"}[10m]) and trm_requests_total{trm_outcome="failed"} offset 10m) or max_over_time(trm_requests_total{trm_outcome="failed"}[10m]))) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanize }} request(s) to {{ $labels.gen_ai_agent_name }} failed in ten minutes."
          description: The error_type label of trm_requests_total gives the cause.

      - alert: TrmCallersAreTurnedAway
        expr: |
          sum by (gen_ai_agent_name) (((increase(trm_requests_total{trm_termination_reason="busy"}[10m]) and trm_requests_total{trm_termination_reason="busy"} offset 10m) or max_over_time(trm_requests_total{trm_termination_reason="busy"}[10m])))
            / sum by (gen_ai_agent_name) (((increase(trm_requests_total[10m]) and trm_requests_total offset 10m) or max_over_time(trm_requests_total[10m]))) > 0.01
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gen_ai_agent_name }} is too busy for {{ $value | humanizePercentage }} of its requests."
          description: Use an AgentPool, or raise its size or max_queue.

      - alert: TrmQueueNeverEmpties
        expr: sum by (gen_ai_agent_name) (trm_requests_queued) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.gen_ai_agent_name }} has had a queue for 15 minutes, now of {{ $value }}."
          description: Raise the pool's size, if the model's server has room.

      - alert: TrmModelCallsAreRetried
        expr: |
          sum by (gen_ai_agent_name) (((increase(trm_retries_total[10m]) and trm_retries_total offset 10m) or max_over_time(trm_retries_total[10m])))
            / sum by (gen_ai_agent_name) (((increase(gen_ai_client_inference_duration_seconds_count[10m]) and gen_ai_client_inference_duration_seconds_count offset 10m) or max_over_time(gen_ai_client_inference_duration_seconds_count[10m]))) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The calls of {{ $labels.gen_ai_agent_name }} need {{ $value | humanize }} retries on average."
          description: A server limits the rate, fails or stalls. trm_retries_total names the model.

      - alert: TrmRefinementGainsNothing
        expr: |
          sum by (gen_ai_agent_name) (((increase(trm_score_gain_sum[1h]) and trm_score_gain_sum offset 1h) or max_over_time(trm_score_gain_sum[1h])))
            / sum by (gen_ai_agent_name) (((increase(trm_score_gain_count[1h]) and trm_score_gain_count offset 1h) or max_over_time(trm_score_gain_count[1h]))) < 0.02
          and
          sum by (gen_ai_agent_name) (((increase(trm_steps_sum[1h]) and trm_steps_sum offset 1h) or max_over_time(trm_steps_sum[1h])))
            / sum by (gen_ai_agent_name) (((increase(trm_steps_count[1h]) and trm_steps_count offset 1h) or max_over_time(trm_steps_count[1h]))) > 2
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.gen_ai_agent_name }} takes over two steps a request to gain {{ $value | humanize }}."
          description: Lower max_supervision_steps, or give it checks, criteria or a stronger critic.
