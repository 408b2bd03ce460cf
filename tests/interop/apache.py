"""A real Apache on loopback, as utilities put one before their VTN: only the OpenADR path needs a certificate."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest

from benchmarks.ports import free_port

_PROGRAM = shutil.which("apache2", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
_MODULES = ("mpm_event", "authz_core", "ssl", "proxy", "proxy_http")
_CONFIG = """
ServerName localhost
Listen 127.0.0.1:{port}
PidFile apache.pid
ErrorLog apache.log
SSLEngine on
SSLProtocol {protocol}
SSLCertificateFile "{tls.cert}"
SSLCertificateKeyFile "{tls.key}"
SSLCACertificateFile "{tls.ca}"
<Location /OpenADR2>
    SSLVerifyClient require
    ProxyPass {backend}/OpenADR2
</Location>
"""


@contextmanager
def apache(folder, tls, protocol, backend):
    """Yields the origin at which it serves `backend`, a plain HTTP origin, with `protocol`, such as TLSv1.2."""
    if not _PROGRAM:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Apache is not installed (apt-get install apache2-bin)")
    port, config = free_port(), folder / "apache.conf"
    modules = "".join(f"LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n" for name in _MODULES)
    config.write_text(modules + _CONFIG.format(port=port, protocol=protocol, tls=tls, backend=backend))
    command = [_PROGRAM, "-X", "-d", folder, "-f", config]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    try:
        deadline = time.monotonic() + 30
        while not _listens(port):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"Apache did not start; see {folder / 'apache.log'}")
            time.sleep(0.02)
        yield f"https://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
