"""`python -m broker` is the `oadr-broker` command."""

from broker.cli.main import main

main()
