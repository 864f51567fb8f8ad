"""Who we are to an OPC UA server, and how we know that it is the right one."""

import datetime
import logging
import os
from contextlib import suppress
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from mimoloop.certificates import (
    load_certificate,
    load_key_of,
    load_revocations,
    names_in,
    thumbprint,
)
from mimoloop.config.tables.devices import OpcUaSettings
from mimoloop.drivers.link import LinkError
from mimoloop.errors import InputError
from mimoloop.files import read_text

_EXPIRY_WARNING = datetime.timedelta(days=30)

_log = logging.getLogger(__name__)


class Credentials:
    """Reads every file and the password at once, so that a mistake shows before the run starts."""

    def __init__(self, source: str, name: str, settings: OpcUaSettings) -> None:
        self._source, self._place, self._settings = source, f"devices.{name}", settings
        self.user, self.password = settings.user, self._read_password()
        self.application_uri = "urn:mimoloop"
        self._trusted: list[x509.Certificate] = []
        self._revocations: list[x509.CertificateRevocationList] = []
        if settings.certificate is None or settings.private_key is None:
            who = "is anonymous, and " if self.user is None else "may show its password, and "
            _log.warning("the connection to device %s %sis neither signed nor encrypted", name, who)
            return
        self._own = load_certificate(settings.certificate)
        self._key = load_key_of(self._own, settings.private_key)
        self.application_uri = next(iter(names_in(self._own)[0]), self.application_uri)
        if (end := self._own.not_valid_after_utc) < _now() + _EXPIRY_WARNING:
            _log.warning("%s is valid only until %s", settings.certificate, end.date())
        if settings.server_certificate is not None:
            self._trusted.append(load_certificate(settings.server_certificate))
        if settings.trust is not None:
            self._read_trust(settings.trust)

    async def secure(self, client: Client) -> None:
        """Set the client up to talk to a trusted server only.

        The server is first asked for its certificate, since with a wrong one it just stays silent.
        """
        if self._settings.security == "none":
            return
        mode = ua.MessageSecurityMode[self._settings.security_mode]
        endpoints = await client.connect_and_get_server_endpoints()
        wanted = (SecurityPolicyBasic256Sha256.URI, mode)
        offered = {(each.SecurityPolicyUri, each.SecurityMode): each for each in endpoints}
        if wanted not in offered:
            others = ", ".join(f"{str(uri).rpartition('#')[2]} {way.name}" for uri, way in offered)
            raise LinkError(f"does not offer Basic256Sha256 {mode.name}, but only {others!r}")
        chain = offered[wanted].ServerCertificate or b""
        server = x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])
        if doubt := self._distrust(server):
            raise LinkError(f"shows the certificate {thumbprint(server)}, which {doubt}")
        client.security_policy = SecurityPolicyBasic256Sha256(server, self._own, self._key, mode)
        client.uaclient.set_security(client.security_policy)

    def _distrust(self, server: x509.Certificate) -> str:
        """A certificate that is itself on file counts whatever its dates and names."""
        if server in self._trusted:
            return ""
        if self._settings.trust is None:
            pin = f"{self._settings.server_certificate} ({thumbprint(self._trusted[0])})"
            return f"is not the one pinned in {pin}"
        chain = [server]
        while chain[-1].issuer != chain[-1].subject or len(chain) == 1:
            issuer = next((each for each in self._trusted if _issued(chain[-1], each)), None)
            if issuer is None or issuer in chain:
                break
            chain.append(issuer)
        if len(chain) == 1:
            return f"is neither in {self._settings.trust} nor issued by an authority there"
        if not all(c.not_valid_before_utc <= _now() <= c.not_valid_after_utc for c in chain):
            return "has expired or is not valid yet, by this PC's clock"
        for each in chain:
            lists = (listed for listed in self._revocations if listed.issuer == each.issuer)
            if any(
                one.get_revoked_certificate_by_serial_number(each.serial_number) for one in lists
            ):
                return "is revoked"
        if self._settings.host not in names_in(server)[1]:
            return f"was not issued for the host {self._settings.host}"
        return ""

    def _read_password(self) -> str | None:
        settings = self._settings
        if settings.password_file is not None:
            key, password = "password_file", read_text(settings.password_file).strip("\n")
        elif settings.password_env is not None:
            key, password = "password_env", os.environ.get(settings.password_env, "")
        else:
            return None
        if not password or "\n" in password:
            # The name is not repeated: it may be the password, put there by mistake.
            problem = "names a place that holds no password, or more than one line"
            remedy = "Put the password there, and nothing else."
            raise InputError(self._source, f"{self._place}.{key}", problem, remedy)
        return password

    def _read_trust(self, folder: Path) -> None:
        for path in sorted(folder.glob("*")):
            if path.suffix.lower() == ".crl":
                self._revocations.append(load_revocations(path))
            elif path.suffix.lower() in (".der", ".pem", ".cer", ".crt"):
                self._trusted.append(load_certificate(path))
        if not self._trusted:
            problem = f"{folder} is not a folder with certificates"
            remedy = "Put the server's or its authority's there, as .der, .pem, .cer or .crt."
            raise InputError(self._source, f"{self._place}.trust", problem, remedy)


def _issued(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    with suppress(ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        certificate.verify_directly_issued_by(issuer)
        return issuer.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    return False


def _now() -> datetime.datetime:
    return datetime.datetime.now(datetime.UTC)
