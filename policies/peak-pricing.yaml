# An example to copy: a SIMPLE-level programme and a price programme, for a utility with evening peaks.
timezone: America/Los_Angeles

programs:
  - id: peak-levels
    name: {en: Peak levels, zh-TW: 尖峰等級}
    strategy: relay
    match: {market_context: "http://utility.example/peak-levels"}
    signal: {name: SIMPLE, type: level, values: [0, 1, 2, 3]}
    months: [6, 7, 8, 9]
    hours: {from: "16:00", to: "21:00"}
    school_days: {holidays: US, breaks: []} # Working days, all summer.
    notice: PT2H
    longest_event: PT5H
    on_breach: dispatch
    events_per_day: 1
    periods:
      - {name: summer, months: [6, 7, 8, 9]}
    hours_per_period: 60
    simple_levels: {0: 0, 1: 1, 2: 2, 3: 3}
    baseline:
      method: learned # The keys below describe the day matching to which it gives way.
      days: 10
      highest: 5
      adjustment: {window: PT3H, gap: PT1H, cap: 40%}

  - id: prices
    name: {en: Prices, zh-TW: 動態電價}
    strategy: relay
    match: {market_context: "http://utility.example/prices"}
    signal: {name: ELECTRICITY_PRICE, type: price, unit: USD/kWh, min: -1, max: 10}
    simple_levels: {0.25: 1, 0.5: 2, 1: 3} # For 2.0a sites, by price per kWh.
    baseline: {method: learned}
