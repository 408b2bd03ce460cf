"""The `certs` commands: a certificate authority for the schools."""

import asyncio
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

import typer

from broker.cli.options import ConfigFile
from broker.errors import BrokerError
from broker.i18n import Text

app = typer.Typer(help="Make a CA, and issue and rotate certificates.", no_args_is_help=True)

NewCertificate = Annotated[
    Path, typer.Argument(metavar="FILE.crt", help="The certificate to write; its .key goes beside it.")
]
Chosen = Annotated[list[str] | None, typer.Option("--site", metavar="ID", help="A site; may be repeated.")]
Every = Annotated[bool, typer.Option("--all", help="Every site on the roster to which it applies.")]
KeyTypeOption = Annotated[Literal["rsa", "ecc"], typer.Option(help="The kind of key.")]
ValidDays = Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")]

_FIVE_YEARS_DAYS = 1826
_TWENTY_YEARS_DAYS = 7305


@app.command()
def ca(
    file: NewCertificate,
    name: Annotated[str, typer.Option(help="The authority's name.")] = "Schools CA",
    key_type: KeyTypeOption = "rsa",
    days: ValidDays = _TWENTY_YEARS_DAYS,
) -> None:
    """Make a certificate authority."""
    from broker.certificates import common_name, make_ca
    from broker.cli.keys.key_files import write_pair

    write_pair(make_ca(common_name(name), key_type=key_type, valid_for=timedelta(days)), file)


@app.command()
def server(
    file: NewCertificate,
    ca: Annotated[Path, typer.Option(metavar="FILE.crt", help="The CA, with its .key beside it.")],
    host: Annotated[list[str], typer.Option(help="A name or address that peers connect to; may be repeated.")],
    name: Annotated[str | None, typer.Option(help="Its Common Name; for XMPP, the user name.")] = None,
    key_type: KeyTypeOption = "rsa",
    days: ValidDays = _FIVE_YEARS_DAYS,
) -> None:
    """Issue the broker's own certificate."""
    from broker.certificates import common_name, issue
    from broker.cli.keys.key_files import read_pair, write_pair

    subject = common_name(name or host[0])
    write_pair(issue(read_pair(ca), subject, key_type=key_type, hosts=host, valid_for=timedelta(days)), file)


@app.command()
def fingerprint(files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Certificates, in PEM.")]) -> None:
    """Print the OpenADR fingerprint and the expiry of certificates."""
    from broker.certificates import fingerprint_of, read_certificates

    for file in files:
        certificate = read_certificates(file)[0]
        print(f"{fingerprint_of(certificate)}  {certificate.not_valid_after_utc:%Y-%m-%d}  {file}")


@app.command("rotate", help="Issue a second certificate. Both work until `certs finish`.")
@app.command("issue", help="Issue a first certificate to schools that have none, and put it on the roster.")
def issue_or_rotate(
    command: typer.Context,
    config: ConfigFile,
    site: Chosen = None,
    every: Every = False,
    ca: Annotated[
        Path | None,
        typer.Option(metavar="FILE.crt", help="The CA, with its .key beside it. By default downstream.tls.ca."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. By default schools/ beside the CA.")
    ] = None,
    key_type: KeyTypeOption = "rsa",
    days: ValidDays = _FIVE_YEARS_DAYS,
) -> None:
    from broker.cli.keys.key_files import read_pair
    from broker.cli.keys.school_certs import Issuer, take_step
    from broker.files.configuration import load_configuration

    chosen, configuration = _chosen(site, every), load_configuration(config)
    downstream = configuration.settings.downstream
    if not (ca := ca or (downstream.tls.ca if downstream.tls else None)):
        raise BrokerError(Text("command.no_ca", file=str(config)))
    issuer = Issuer(read_pair(ca), output or ca.parent / "schools", key_type, timedelta(days), downstream.xmpp)
    asyncio.run(take_step(configuration, str(command.info_name), chosen, issuer.add_certificates))


@app.command()
def finish(config: ConfigFile, site: Chosen = None, every: Every = False) -> None:
    """End a rotation: all but each school's newest certificate are shut out at once."""
    from broker.cli.keys.school_certs import keep_newest, take_step
    from broker.files.configuration import load_configuration

    asyncio.run(take_step(load_configuration(config), "finish", _chosen(site, every), keep_newest))


def _chosen(site_ids: list[str] | None, every: bool) -> list[str]:
    if bool(site_ids) == every:
        raise BrokerError(Text("command.site_or_all"))
    return site_ids or []
