"""What an aggregator does, in no protocol's terms. Protocols, the API and jobs all call these."""
