"""`nasion site review`."""

from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.local.review import ReviewerOption, serve_until_stopped
from nasion.cli.local.streams import PortOption
from nasion.cli.output import JsonFlag
from nasion_protos.base.errors import InputError


def review(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The site's state folder.")],
    reviewer: ReviewerOption = None,
    port: PortOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Read this site's recordings in a browser, and judge its model's alarms."""
    from nasion_edge.recordings.archive.folder import scan_folder
    from nasion_edge.review.recordings import listing_of
    from nasion_edge.review.server import Station
    from nasion_edge.site.privacy.consent import consenting
    from nasion_edge.site.state.folder import open_site
    from nasion_edge.site.work.model_checks import trusted_model

    site = open_site(directory)
    path = site.bedside_model_path or site.model_path
    if not path.exists():
        raise InputError(
            f"{directory}: this site has no model yet. Take part in a study, or give one, as in "
            f"`nasion review MODEL {site.data}`."
        )
    model = trusted_model(site, path)
    archive = consenting(scan_folder(site.data, site.options, cache=site.cache_path), site)
    station = Station(model, listing_of(archive, site.options), site.cache_path, reviewer)
    serve_until_stopped(station, port, as_json=as_json)
