# Helm values for the broker above regional brokers: see docs/deployment.md.
settings:
  policies: [policy.yaml]
  sites: regions.csv
  downstream:
    poll_every: PT10S # every poll here is taken from the schools' notice
  upstream: {url: "https://vtn.example/OpenADR2/Simple/2.0b", ven_name: aggregator}
  telemetry:
    grace: PT3M # longer than the regions', which wait for their own late schools first

files:
  # Calendars, limits and margins are for schools, so they are left to the regions.
  policy.yaml: |
    timezone: Asia/Taipei
    programs:
      - {id: shed, strategy: split, match: {mrid: x-TPC-01}, value_means: reduction}
      - {id: cycle, strategy: relay, match: {mrid: x-TPC-02}}
      - {id: temperature, strategy: relay, match: {mrid: x-TPC-03}}
  # A region's capacity is the sum of its schools'. Its fingerprint is that of its upstream certificate.
  regions.csv: |
    site_id,name,ven_id,program,capacity_kw,fingerprint
    north,North,north,shed,240000,00:00:00:00:00:00:00:00:00:01
    centre,Centre,centre,shed,180000,00:00:00:00:00:00:00:00:00:02
    south,South,south,shed,200000,00:00:00:00:00:00:00:00:00:03

downstream:
  service: {type: ClusterIP} # only regions connect; use a LoadBalancer if they are in other clusters
