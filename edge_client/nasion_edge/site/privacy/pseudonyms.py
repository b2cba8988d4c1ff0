"""Names for subjects that mean nothing outside the site, so that its log can go to an auditor."""

import hmac
import secrets
import unicodedata
from collections.abc import Callable

from nasion_edge.site.state.folder import Site
from nasion_protos.base.files import write_whole

_DIGITS = 16


def plain_name(subject: str) -> str:
    """As names are compared."""
    return unicodedata.normalize("NFKC", subject).strip().casefold().removeprefix("sub-")


def pseudonyms(site: Site, *, create: bool = True) -> Callable[[str], str]:
    """Each is keyed by a secret in the site's folder. That of "" tells the secrets apart."""
    file = site.path / "identity" / "pseudonyms.secret"
    if create and not file.exists():
        write_whole(file, secrets.token_hex(32), private=True)
    key = file.read_bytes() if file.exists() else b""

    def pseudonym(subject: str) -> str:
        name = plain_name(subject).encode(errors="surrogatepass")
        return hmac.new(key, name, "sha256").hexdigest()[:_DIGITS]

    return pseudonym
