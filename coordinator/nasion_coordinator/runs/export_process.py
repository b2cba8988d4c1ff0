"""Building a study's network in a process of its own, so that the service never loads torch."""

import asyncio
import logging
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from nasion_coordinator.aggregation.round import first_checkpoint
from nasion_coordinator.state.folder import Folder
from nasion_coordinator.state.store import StudyRecord
from nasion_models.onnx_files.model_file import carried_over
from nasion_protos.wire.tensors import decode_tensors

log = logging.getLogger(__name__)

_TRIES = 3


async def build_network(folder: Folder, record: StudyRecord) -> None:
    """Start the study in the store, or fail it."""
    name, store = record.plan.study.name, folder.store
    log.info("%s: building the network.", name)
    store.set_note(record.id, "Building the network.")
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "plan.json").write_text(record.plan_json, "utf-8")
        for _ in range(_TRIES):
            code, errors = await _run_worker(scratch)
            if code >= 0:  # else it was killed, which says nothing about the study
                break
        if "No space left" in errors:
            raise OSError("No space left to build the network")
        if code:
            # A stop signal reaches the worker too. That must not fail the study.
            await asyncio.sleep(1)
            reason = errors.splitlines()[-1] if errors else f"exit code {code}"
            log.error("%s: the network could not be built: %s", name, reason)
            store.fail(record.id, f"The network could not be built: {reason}")
            return
        weights = decode_tensors((Path(scratch) / "weights").read_bytes())
        graph = (Path(scratch) / "graph.onnx").read_bytes()
    if digest := record.plan.study.start_from:
        try:
            earlier = folder.start_path(digest).read_bytes()
        except OSError as error:
            store.fail(record.id, f"The model to start from cannot be read: {error}.")
            return
        weights = carried_over(earlier, record.plan, weights)
    store.start(record.id, graph, first_checkpoint(record.plan, weights))


async def _run_worker(scratch: str) -> tuple[int, str]:
    worker = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "nasion_models.onnx_files.export_worker", scratch),
        stdout=asyncio.subprocess.DEVNULL,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        errors = (await worker.communicate())[1].decode(errors="replace").strip()
    finally:
        with suppress(ProcessLookupError):
            worker.kill()
        code = await worker.wait()
    return code, errors
