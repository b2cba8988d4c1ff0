"""`nasion cache`."""

from pathlib import Path
from typing import Annotated

import typer

from nasion.cli.output import JsonFlag, print_json
from nasion.console import printable

SiteArgument = Annotated[
    Path | None,
    typer.Argument(
        metavar="[DIR]", help="A site's folder. Without one, the cache of simulate and evaluate."
    ),
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Show or clear the cache of features.")
    group.command()(show)
    group.command()(clear)
    app.add_typer(group, name="cache")


def show(site: SiteArgument = None, as_json: JsonFlag = False) -> None:
    """Say where the cache is, and how much it holds."""
    from nasion_edge.training.cache.upkeep import DEFAULT_LIMIT_GB, contents, stated_limit_gb

    cache, given_gb = _cache_of(site)
    found, limit_gb = contents(cache), stated_limit_gb(given_gb) or DEFAULT_LIMIT_GB
    if as_json:
        print_json(vars(found) | {"limit_bytes": round(limit_gb * 1e9)})
    else:
        print(printable(found.folder))
        print(f"Size: {_in_words(found.bytes)}, of at most {limit_gb:g} GB")
        print(f"Recordings: {found.recordings:,}\nFiles of features: {found.feature_files:,}")


def clear(
    site: SiteArgument = None,
    recordings: Annotated[
        list[Path],
        typer.Option(metavar="PATH", help="Only what stems from this file or folder. Repeatable."),
    ] = [],
) -> None:
    """Delete the cached features, and the index. The next run works them out again."""
    from nasion_edge.training.cache.upkeep import clear_cache, contents, forget

    cache = _cache_of(site)[0]
    before = contents(cache)
    if recordings:
        forget(cache, recordings)
    else:
        clear_cache(cache)
    after = contents(cache)
    print(
        f"Freed {_in_words(max(0, before.bytes - after.bytes))} in {printable(cache)}. "
        f"Recordings removed: {before.recordings - after.recordings:,}. Left: {after.recordings:,}."
    )


def _cache_of(site: Path | None) -> tuple[Path, float | None]:
    from nasion_edge.site.state.folder import open_site
    from nasion_protos.base.files import default_cache

    if site is None:
        return default_cache(), None
    opened = open_site(site)
    return opened.cache_path, opened.cache_gb


def _in_words(size: int) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"
