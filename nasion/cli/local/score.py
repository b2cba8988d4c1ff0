"""`nasion score` and `nasion tune`."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from nasion.cli.output import JsonFlag, print_json, progress_bar
from nasion.cli.read_options import ChannelsOption, RateOption, UnitOption, read_options
from nasion.console import print_table, printable
from nasion_protos.base.errors import InputError

_MOST_LISTED = 40

ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL")]
FolderArgument = Annotated[Path, typer.Argument(metavar="FOLDER")]


def register(app: typer.Typer) -> None:
    app.command()(score)
    app.command()(tune)


def score(
    model: ModelArgument,
    folder: FolderArgument,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Score a model on a folder of labelled recordings."""
    from nasion.api import runs

    with progress_bar() as progress:
        found = runs.score(
            model, folder, channels=channels, unit=unit, rate_hz=rate, progress=progress
        ).metrics
    if as_json:
        print_json(found)
        return
    rows = [*found["subjects"].items(), ("(all)", found)]
    if found["alarm_rule"]:
        from nasion_protos.alarms.wording import rule_text
        from nasion_protos.study.schema import Events

        headings = ["hours", "caught", "false alarms", "a day", "unmerged", "median delay"]
        print_table(["subject", *headings], [[name, *_event_cells(own)] for name, own in rows])
        print(printable(rule_text(Events(**found["alarm_rule"]))))
        print("False alarms under 90 s apart count once. The brackets are 95% intervals.")
        _print_mistakes(found["mistakes"])
    else:
        headings = ["windows", "AUROC", "balanced accuracy", "by chance"]
        print_table(["subject", *headings], [[name, *_window_cells(own)] for name, own in rows])
    print("These scores hold for new patients only if the model never trained on these subjects.")


def tune(
    model: ModelArgument,
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="For the model with the new rule.")],
    false_alarms_per_day: Annotated[
        float | None, typer.Option(metavar="N", help="The budget. By default the study's.")
    ] = None,
    site: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Sign it as this site, so that `site pin` takes it."),
    ] = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    rate: RateOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a detector's alarm rule to your own EEG, without training."""
    from nasion.workflows import score as scoring
    from nasion_edge.inference.model import load_model
    from nasion_edge.recordings.archive.folder import scan_folder
    from nasion_models.onnx_files.model_file import with_calibration
    from nasion_protos.alarms.wording import calibration_lines
    from nasion_protos.base.files import write_whole

    if out.is_dir() or (out.exists() and model.exists() and out.samefile(model)):
        raise InputError(f"--out {out}: name a new file, such as tuned.onnx.")
    options = read_options(channels, unit, rate)
    if site:
        from nasion_edge.site.privacy.consent import consenting
        from nasion_edge.site.state.folder import open_site, read_identity
        from nasion_edge.site.work.model_checks import trusted_model
        from nasion_protos.trust.signatures import signed_model

        own = open_site(site)
        loaded, archive = trusted_model(own, model), consenting(scan_folder(folder, options), own)
    else:
        loaded, archive = load_model(model), scan_folder(folder, options)
    content = model.read_bytes()  # now: a running site may replace the file
    with progress_bar() as progress:
        calibration = scoring.tune(loaded, archive, false_alarms_per_day, progress)
    content = with_calibration(content, calibration)
    write_whole(out, signed_model(content, read_identity(own).signer) if site else content)
    if as_json:
        print_json({"model": out, **calibration.model_dump(mode="json", exclude={"is_local"})})
        return
    print(*map(printable, calibration_lines(calibration.rule, calibration)), sep="\n")
    print("If the model trained on these subjects, it will raise more false alarms on others.")
    print(f"Model: {printable(out)}")


def _print_mistakes(mistakes: Sequence[Mapping[str, Any]]) -> None:
    rows = [
        [
            each["kind"],
            timedelta(seconds=round(each["onset_s"])),
            f"{each['duration_s']:.0f} s",
            each["file"],
        ]
        for each in mistakes[:_MOST_LISTED]
    ]
    if rows:
        print()
        print_table(["mistake", "from the start", "lasting", "file"], rows)
        more = len(mistakes) - len(rows)
        print(f"--json lists {more} more.\n" if more else "")


def _event_cells(found: Mapping[str, Any]) -> list[str]:
    caught = per_day = "-"
    if found["events"]:
        caught = "{} of {} ({:.0%} to {:.0%})".format(
            found["caught"], found["events"], *found["caught_interval"]
        )
    if found["hours"]:
        per_day = "{:.1f} ({:.1f} to {:.1f})".format(
            found["false_alarms_per_day"], *found["false_alarms_per_day_interval"]
        )
    delay = "-" if found["median_delay_s"] is None else f"{found['median_delay_s']:.0f} s"
    counts = found["false_alarms"], per_day, found["unmerged_false_alarms"]
    return [f"{found['hours']:.2f}", caught, *map(str, counts), delay]


def _window_cells(found: Mapping[str, Any]) -> list[str]:
    names = ("auroc", "balanced_accuracy", "chance_balanced_accuracy")
    shown = ["-" if found[name] is None else f"{found[name]:.2f}" for name in names]
    return [str(sum(found["windows"].values())), *shown]
