"""A throwaway certificate authority, made with openssl."""

import ipaddress
import ssl
import subprocess
from pathlib import Path


class Authority:
    def __init__(self, folder: Path, name: str = "ca") -> None:
        self.folder = folder
        self.certificate, self._key = self._make(name, "-addext", "keyUsage=keyCertSign")

    def issue(self, *names: str) -> dict[str, str]:
        """A certificate for these names and addresses, as an entry of `tls.certificates`."""
        certificate, key = self._make(
            f"{self.certificate.stem}-{names[0]}",
            *("-CA", str(self.certificate), "-CAkey", str(self._key)),
            *("-addext", "basicConstraints=CA:FALSE"),
            *("-addext", "subjectAltName=" + ",".join(map(_alternative_name, names))),
        )
        return {"certificate": str(certificate), "key": str(key)}

    def client(self, identity: dict[str, str] | None = None) -> ssl.SSLContext:
        """Trusts this authority alone, and shows `identity` if asked for a certificate."""
        context = ssl.create_default_context(cafile=self.certificate)
        if identity:
            context.load_cert_chain(identity["certificate"], identity["key"])
        return context

    def _make(self, name: str, *options: str) -> tuple[Path, Path]:
        certificate, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        command = ["openssl", "req", "-x509", "-noenc", "-days", "2", "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-out", str(certificate), "-keyout", str(key), *options]
        subprocess.run(command, check=True, capture_output=True)
        return certificate, key


def _alternative_name(name: str) -> str:
    try:
        return f"IP:{ipaddress.ip_address(name)}"
    except ValueError:
        return f"URI:{name}" if name.startswith("sip:") else f"DNS:{name}"
