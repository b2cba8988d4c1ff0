"""The coordinator's short-lived torch process: FOLDER/plan.json -> graph.onnx, weights."""

import sys
from pathlib import Path

from nasion_models.classifier import build_classifier, weights_of
from nasion_models.export import export_graph
from nasion_protos.plan import Plan
from nasion_protos.tensors import encode_tensors


def main(folder: Path) -> None:
    plan = Plan.model_validate_json((folder / "plan.json").read_bytes())
    (folder / "weights").write_bytes(encode_tensors(weights_of(build_classifier(plan))))
    (folder / "graph.onnx").write_bytes(export_graph(plan))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
