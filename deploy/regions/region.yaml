# Helm values for each regional broker: see docs/deployment.md.
settings:
  policies: [taipower-schools]
  upstream:
    url: https://top-oadr-broker-downstream/OpenADR2/Simple/2.0b
    ven_name: north
    report_capacity_every: PT15S
