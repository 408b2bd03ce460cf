"""The `certs` commands: a certificate authority for the schools."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import quote, urlsplit

import typer

from broker.cli.options import ConfigFile
from broker.cli.sites import save
from broker.errors import BrokerError
from broker.policy.site import Site

if TYPE_CHECKING:
    from broker.files.configuration import Configuration
    from broker.transport.certificates import Identity

app = typer.Typer(help="Make a CA, and issue and rotate certificates.", no_args_is_help=True)

NewCertificate = Annotated[
    Path, typer.Argument(metavar="FILE.crt", help="The certificate to write; its .key goes beside it.")
]
Chosen = Annotated[list[str] | None, typer.Option("--site", metavar="ID", help="A site; may be repeated.")]
Every = Annotated[bool, typer.Option("--all", help="Every site on the roster to which it applies.")]
KeyType = Annotated[Literal["rsa", "ecc"], typer.Option(help="The kind of key.")]
Days = Annotated[int, typer.Option(min=1, max=36_500, help="How long it is valid.")]
Authority = Annotated[
    Path | None, typer.Option(metavar="FILE.crt", help="The CA, with its .key beside it. By default downstream.tls.ca.")
]
Folder = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. By default schools/ beside the CA.")]

_NEXT_STEP = ("issue", "rotate", "finish")
"""For a site with no fingerprint, with one, and with more."""


@app.command()
def ca(
    file: NewCertificate,
    name: Annotated[str, typer.Option(help="The authority's name.")] = "Schools CA",
    key_type: KeyType = "rsa",
    days: Days = 7305,
) -> None:
    """Make a certificate authority."""
    from broker.transport.certificates import make_ca

    _write(make_ca(_common_name(name), key_type=key_type, valid_for=timedelta(days)), file)


@app.command()
def server(
    file: NewCertificate,
    ca: Annotated[Path, typer.Option(metavar="FILE.crt", help="The CA, with its .key beside it.")],
    host: Annotated[list[str], typer.Option(help="A name or address that peers connect to; may be repeated.")],
    name: Annotated[str | None, typer.Option(help="Its Common Name; for XMPP, the user name.")] = None,
    key_type: KeyType = "rsa",
    days: Days = 1826,
) -> None:
    """Issue the broker's own certificate."""
    from broker.transport import certificates

    issuer, common_name = certificates.read_identity(ca, ca.with_suffix(".key")), _common_name(name or host[0])
    _write(certificates.issue(issuer, common_name, key_type=key_type, hosts=host, valid_for=timedelta(days)), file)


@app.command()
def fingerprint(files: Annotated[list[Path], typer.Argument(metavar="FILE...")]) -> None:
    """Print the OpenADR fingerprint and the expiry of certificates."""
    from broker.transport.certificates import fingerprint_of, read_certificates

    for file in files:
        certificate = read_certificates(file)[0]
        print(f"{fingerprint_of(certificate)}  {certificate.not_valid_after_utc:%Y-%m-%d}  {file}")


@app.command()
def issue(
    config: ConfigFile,
    site: Chosen = None,
    every: Every = False,
    ca: Authority = None,
    out: Folder = None,
    key_type: KeyType = "rsa",
    days: Days = 1826,
) -> None:
    """Issue a first certificate to schools that have none, and put its fingerprint on the roster."""
    _issue(config, site, every, ca, out, key_type, days, held=0)


@app.command()
def rotate(
    config: ConfigFile,
    site: Chosen = None,
    every: Every = False,
    ca: Authority = None,
    out: Folder = None,
    key_type: KeyType = "rsa",
    days: Days = 1826,
) -> None:
    """Issue a second certificate. Both work until `certs finish`."""
    _issue(config, site, every, ca, out, key_type, days, held=1)


@app.command()
def finish(config: ConfigFile, site: Chosen = None, every: Every = False) -> None:
    """End a rotation: all but each school's newest certificate are shut out at once."""
    from broker.files.configuration import load_configuration

    def drop_old(sites: Sequence[Site]) -> list[Site]:
        return [replace(each, fingerprints=each.fingerprints[-1:]) for each in sites]

    _edit(load_configuration(config), site, every, lambda count: count > 1, drop_old, "certs.finish")


def _issue(
    config: Path,
    site: list[str] | None,
    every: bool,
    ca: Path | None,
    out: Path | None,
    key_type: Literal["rsa", "ecc"],
    days: int,
    *,
    held: int,
) -> None:
    """To the chosen sites that have `held` certificates."""
    from rich.console import Console
    from rich.progress import track

    from broker.files.configuration import load_configuration
    from broker.transport import certificates

    configuration = load_configuration(config)
    downstream = configuration.settings.downstream
    if not (authority := ca or (downstream.tls.ca if downstream.tls else None)):
        raise BrokerError(f"{config} has no downstream.tls.ca; give --ca")
    issuer = certificates.read_identity(authority, authority.with_suffix(".key"))
    folder = out or authority.parent / "schools"
    own_user = downstream.xmpp.jid.partition("@")[0].lower() if downstream.xmpp else None

    def issued(each: Site) -> Site:
        address = each.xmpp_addresses[0] if each.xmpp_addresses else None
        # The XMPP server takes the name as the user (rule 515). With a space in it, it is nobody's.
        name = address.partition("@")[0] if address else f"school {each.id}"
        if name == own_user:
            raise BrokerError(f"{each.id}: {address} would log in as the broker itself; give the site another")
        host = urlsplit(each.push_url).hostname
        identity = certificates.issue(
            issuer,
            _common_name(name),
            key_type=key_type,
            hosts=[host] if host else (),
            xmpp_address=address,
            valid_for=timedelta(days),
        )
        stem = quote(each.id, safe="")
        # A key that a school may already have is never overwritten.
        if held or (folder / f"{stem}.key").exists():
            stem += "-" + identity.fingerprint.replace(":", "")[:8]
        _write(identity, folder / f"{stem}.crt")
        return replace(each, fingerprints=(*each.fingerprints, identity.fingerprint))

    def issue_all(sites: Sequence[Site]) -> list[Site]:
        return [issued(each) for each in track(sites, "Issuing", console=Console(stderr=True), transient=True)]

    _edit(configuration, site, every, lambda count: count == held, issue_all, "certs.rotate" if held else "certs.issue")


def _edit(
    configuration: "Configuration",
    chosen: list[str] | None,
    every: bool,
    applies: Callable[[int], bool],
    change: Callable[[Sequence[Site]], list[Site]],
    action: str,
) -> None:
    """`applies` judges a site by how many fingerprints it has."""
    from broker.cli.assembly import attached, import_roster
    from broker.store import roster

    if bool(chosen) == every:
        raise BrokerError("give either --site ID or --all")

    async def run() -> None:
        async with attached(configuration) as context:
            await import_roster(context, configuration)
            sites = {str(each.id): each for each in await context.store.sites.all() if not each.retired}
            for site_id in chosen or ():
                if site_id not in sites:
                    raise BrokerError(f"{site_id} is not on the roster")
                if not applies(count := len(sites[site_id].fingerprints)):
                    raise BrokerError(f"{site_id} has {count} fingerprints; use `certs {_NEXT_STEP[min(count, 2)]}`")
            named = (each for each in sites.values() if not chosen or each.id in chosen)
            changed = change([each for each in named if applies(len(each.fingerprints))])
            changes = await roster.preview(context.store, context.programs, changed, context.clock.now())
            await save(context, changes, action, " ".join(chosen or ()))
            print(f"Roster: {changes}")

    asyncio.run(run())


def _common_name(name: str) -> str:
    from broker.transport.certificates import LONGEST_NAME_BYTES

    if not name.strip():
        raise BrokerError("a certificate needs a name")
    return name.encode()[:LONGEST_NAME_BYTES].decode(errors="ignore")


def _write(identity: "Identity", file: Path) -> None:
    if file.suffix == ".key":
        raise BrokerError(f"{file} is where the key would go; name the certificate, such as {file.with_suffix('.crt')}")
    file.parent.mkdir(parents=True, exist_ok=True)
    identity.write(file, file.with_suffix(".key"))
    print(f"{identity.fingerprint}  {file}")
