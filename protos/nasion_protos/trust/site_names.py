"""A site's name goes into certificates and file names, so it is kept plain."""

import re

from nasion_protos.base.errors import InputError


def check_site_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or len(name.encode()) > 64:
        raise InputError(
            f'"{name}" cannot name a site. Use up to 64 letters, digits, dots and hyphens, '
            'as in "st-mary".'
        )
