"""`--authority`: running a model only if it was signed within one federation."""

from pathlib import Path

from cryptography import x509

from nasion_edge.inference.model import Model, load_model
from nasion_protos.base.errors import InputError
from nasion_protos.trust.keys import role_and_name
from nasion_protos.trust.signatures import BadSignature, model_signer

_LARGEST_CERTIFICATE_BYTES = 2**20


def load_checked_model(path: Path, authority: Path | None, site: str | None = None) -> Model:
    """It must be signed by the coordinator, or else by that `site`, which assembled it."""
    if authority is None:
        if site:
            raise InputError("--signed-by is checked against --authority FILE. Add that.")
        return load_model(path)
    trusted = _certificate_in(authority)

    def verify(content: bytes) -> None:
        try:
            role, name = role_and_name(model_signer(content, trusted, "coordinator", "site"))
        except BadSignature as error:
            raise InputError(
                f"{path} is refused, since {error}. Get the file again from `nasion coordinator "
                "export` or from a site's folder. Models from `nasion simulate` are not signed."
            ) from None
        if role == "site" and name.casefold() != (site or "").casefold():
            raise InputError(
                f"{path} is refused, since the site {name} signed it, and not the coordinator. If "
                f"you trust that site's own model, add --signed-by {name}."
            )

    return load_model(path, verify)


def _certificate_in(file: Path) -> x509.Certificate:
    with file.open("rb") as opened:
        content = opened.read(_LARGEST_CERTIFICATE_BYTES)
    try:
        return x509.load_pem_x509_certificate(content.replace(b"\0", b""))  # also from UTF-16
    except (ValueError, x509.InvalidVersion):
        raise InputError(
            f"--authority {file}: not a certificate in PEM. Give authority.pem from the "
            "coordinator's folder, or identity/authority.pem from a site's."
        ) from None
