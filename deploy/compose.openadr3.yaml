# Adds the port for OpenADR 3 schools: docker compose -f deploy/compose.yaml -f deploy/compose.openadr3.yaml up -d
services:
  broker:
    environment:
      OADR_BROKER_DOWNSTREAM__OPENADR3__LISTEN: 0.0.0.0:8444
    ports:
      - "8444:8444"
