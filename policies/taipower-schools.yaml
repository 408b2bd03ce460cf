# Taipower's air-conditioning programme for primary and junior high schools: three plans on one calendar.
timezone: Asia/Taipei

programs:
  - id: shed
    name: {en: Agreed shed, zh-TW: 約定卸載}
    aliases: [卸載量約定, 約定卸載量, 卸載]
    strategy: split
    match: {mrid: x-TPC-01}
    signal: {name: LOAD_DISPATCH, type: setpoint, unit: kW, min: 0}
    value_means: reduction # Schools sign up to shed an amount. By the standard alone, a setpoint would be a ceiling.
    notice: PT10M
    longest_event: PT1H
    hours_per_period: 8
    make_up_within: PT30M # Each half hour's energy meets the target, so the schools' ramp is made up for.
    simple_levels: {0: 1, 0.5: 2, 0.9: 3} # For 2.0a schools, by share of capacity.
    months: &months [5, 6, 9, 10]
    hours: &hours {from: "08:00", to: "16:00"}
    school_days: &school_days
      holidays: TW
      breaks: [07-01..08-31]
      add: []
      remove: []
    periods: &periods
      - {name: may-june, months: [5, 6]}
      - {name: september-october, months: [9, 10]}
    events_per_day: 1
    required_activations: 2
    opt_out_notice: P1D
    plan_lock: 05-01..10-31
    baseline: &baseline {method: learned}
    currency: TWD

  - id: cycle
    name: {en: Cycling, zh-TW: 循環控制}
    aliases: [空調循環控制, 空調循環, 循環]
    strategy: cycle
    match: {mrid: x-TPC-02}
    signal: {name: LOAD_CONTROL, type: x-loadControlSetpoint, values: [0, 1]}
    # Taipower does not say which of 0 and 1 is "fan only", so the signal is relayed unchanged. Once you know:
    # instructions: {0: {en: run on fan only, zh-TW: 冷氣改為送風}, 1: {en: cool as usual, zh-TW: 冷氣照常運轉}}
    # rotate: {off_value: 0, longest_off: PT30M}
    notice: PT30M
    longest_event: PT2H
    cycles_per_day: 2
    hours_per_period: 16
    simple_levels: {0: 0, 1: 1}
    months: *months
    hours: *hours
    school_days: *school_days
    periods: *periods
    events_per_day: 1
    required_activations: 2
    opt_out_notice: P1D
    plan_lock: 05-01..10-31
    baseline: *baseline
    currency: TWD

  - id: temperature
    name: {en: Temperature, zh-TW: 溫度控制}
    aliases: [溫度, 溫控]
    strategy: relay
    match: {mrid: x-TPC-03}
    # Taipower states no range. This one only catches a slip in a drill or a local event.
    signal: {name: LOAD_CONTROL, type: x-loadControlSetpoint, unit: °C, min: 20, max: 32}
    notice: PT30M
    longest_event: PT2H
    simple_levels: {26: 1, 27: 2, 28: 3} # By set point, in °C.
    months: *months
    hours: *hours
    school_days: *school_days
    periods: *periods
    events_per_day: 1
    required_activations: 2
    opt_out_notice: P1D
    plan_lock: 05-01..10-31
    baseline: *baseline
    currency: TWD
