"""The coordinator's short-lived torch process: FOLDER/plan.json -> graph.onnx, weights."""

import sys
from pathlib import Path

from nasion_models.onnx_files.export import export_shared
from nasion_protos.study.plan import Plan
from nasion_protos.wire.tensors import encode_tensors


def main(folder: Path) -> None:
    plan = Plan.model_validate_json((folder / "plan.json").read_bytes())
    graph, weights = export_shared(plan)
    (folder / "weights").write_bytes(encode_tensors(weights))
    (folder / "graph.onnx").write_bytes(graph)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
