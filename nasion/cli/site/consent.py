"""The `nasion site` commands of a privacy officer: approvals, policy, withdrawals and the audit."""

import json
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nasion.cli.output import JsonFlag, print_json
from nasion.console import print_table, printable
from nasion_protos.base.errors import InputError

if TYPE_CHECKING:
    from nasion_edge.site.state.folder import Site

Directory = Annotated[Path, typer.Argument(metavar="DIR", help="The site's state folder.")]
ByOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="Who decided, for the audit log. It also notes the user."),
]
_LONGEST_NAME = 200


def register(commands: typer.Typer) -> None:
    for command in (approve, policy, withdraw, subject, audit):
        commands.command()(command)


def _open(directory: Path, by: str | None = None) -> "Site":
    from nasion_edge.site.state.folder import open_site

    if by and (len(by) > _LONGEST_NAME or not by.isprintable()):
        raise InputError(f"--by: give a name on one line, of {_LONGEST_NAME} characters at most.")
    return open_site(directory)


def approve(
    directory: Directory,
    study: Annotated[
        int | None, typer.Argument(metavar="[NUMBER]", help="Needed if several studies wait.")
    ] = None,
    digest: Annotated[
        str | None, typer.Option("--hash", metavar="H", help="Only if its hash begins so.")
    ] = None,
    until: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], metavar="YYYY-MM-DD", help="The approval's last day."),
    ] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Take no further part in it.")] = False,
    by: ByOption = None,
) -> None:
    """Agree to take part in a study, or take that back. `status` shows the study first."""
    from nasion_edge.site import status
    from nasion_edge.site.privacy.disclosure import describe

    site = _open(directory, by)
    if undo and until:
        raise InputError("Give either --until, or --undo, which holds at once.")
    if undo:
        offered = status.undo_approval(site, study, digest, by=by)
        print(
            f"This site takes no further part in study {offered.id} or its repeats. Models keep "
            "what they have already learnt."
        )
        return
    offered = status.approve(site, study, digest, by=by, until=until.date() if until else None)
    end = f" until the end of {until:%Y-%m-%d}" if until else ""
    print(printable(f"{describe(offered)}\nApproved{end}."))


def policy(
    directory: Directory,
    rules: Annotated[
        list[str], typer.Argument(metavar="[KEY=VALUE]...", help="KEY= restores the default.")
    ] = [],
    by: ByOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the site's rules, or change some and log who did."""
    from nasion_edge.site.privacy.policy_changes import rules_of, set_rules

    site = _open(directory, by)
    found = rules_of(set_rules(site, rules, by=by) if rules else site)
    if as_json:
        print_json(found)
        return
    shown = {
        k: "none" if v is None else json.dumps(v, ensure_ascii=False) for k, v in found.items()
    }
    print_table(["rule", "value"], shown.items())


def withdraw(
    directory: Directory,
    subjects: Annotated[list[str], typer.Argument(metavar="SUBJECT...")],
    undo: Annotated[bool, typer.Option("--undo", help="They consent again.")] = False,
    by: ByOption = None,
) -> None:
    """Leave subjects out of every study from now on."""
    from nasion_edge.site.privacy import consent, policy_changes

    site = policy_changes.withdraw(_open(directory, by), subjects, undo=undo, by=by)
    if undo:
        print(printable(f"No longer withdrawn: {', '.join(subjects)}."))
        return
    print(printable(f"Withdrawn: {', '.join(subjects)}."))
    print(printable("\n".join(consent.what_remains(site, subjects))))


def subject(
    directory: Directory,
    name: Annotated[str, typer.Argument(metavar="SUBJECT")],
    as_json: JsonFlag = False,
) -> None:
    """Say whether a subject's EEG was used, in which studies, and who agreed."""
    from nasion_edge.site.privacy.audit_summary import subject_summary
    from nasion_edge.site.privacy.subject_history import history_of

    history = history_of(site := _open(directory), name)
    if as_json:
        print_json(asdict(history))
    else:
        print(printable(subject_summary(site, history)))
    if history.problems:
        raise typer.Exit(1)


def audit(
    directory: Directory,
    offline: Annotated[
        bool, typer.Option("--offline", help="Do not ask the coordinator for its receipts.")
    ] = False,
    coordinator_log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also check a copy of its audit.jsonl.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Check the log of all that this site has sent, and sum it up."""
    from nasion_edge.site.privacy import audit, audit_summary
    from nasion_edge.site.privacy.budget import read_books

    site, tally = _open(directory), audit_summary.Tally()
    entries: list[dict[str, object]] = []
    each = entries.append if as_json else tally.add
    found = audit.audit(site, each, offline=offline, coordinator_log=coordinator_log)
    books = read_books(site)
    if as_json:
        spent = {"epsilon": books.epsilon(site.policy.delta), "unaccounted": books.unaccounted}
        print_json(asdict(found) | spent | {"entries": entries})
    else:
        print(printable(audit_summary.summary(site, found, tally, books, offline=offline)))
    verdicts = found.verdict, found.coordinator_verdict
    if any(each and each.problems for each in verdicts) or not (offline or found.asked_coordinator):
        raise typer.Exit(1)
