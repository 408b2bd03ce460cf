"""Packs what a school's vendor needs into one ZIP file, in memory."""

import io
import time
import zipfile
from pathlib import Path

import jinja2

from broker import certificates
from broker.certificates import Identity
from broker.context import Context
from broker.i18n import Language, Text
from broker.policy.capabilities import capabilities_of
from broker.policy.site import Site
from broker.services.credentials import IssuedSecret
from broker.services.onboarding.sheet import AUTHORITY, CERTIFICATE, KEY, SECRET, sheet_of

_SHEET = jinja2.Template(Path(__file__).with_name("sheet.html").read_text(encoding="utf-8"), autoescape=True)
_PRIVATE_FILE, _PUBLIC_FILE = 0o100600, 0o100644


def package_of(context: Context, site: Site, issued: Identity | IssuedSecret | None, language: Language) -> bytes:
    def say(words: str) -> str:
        return Text.of(words).render(language)

    sheet = _SHEET.render(sheet=sheet_of(context, site, issued), language=language, say=say)
    files = {"README.html": sheet.encode()}
    if (tls := context.settings.downstream.tls) and capabilities_of(site).automated:
        # Written anew and not copied, since the file may hold a key as well.
        files[AUTHORITY] = b"".join(map(certificates.pem_of, certificates.read_certificates(tls.ca)))
    if isinstance(issued, Identity):
        files |= {CERTIFICATE: certificates.pem_of(issued.certificate), KEY: issued.key_pem()}
    elif issued:
        files[SECRET] = issued.client_secret.encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            member = zipfile.ZipInfo(name, time.localtime()[:6])
            member.external_attr = (_PRIVATE_FILE if name in (KEY, SECRET) else _PUBLIC_FILE) << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
