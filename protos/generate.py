"""Generate the Python stubs from the .proto files, or with --check compare them."""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
PACKAGE = "nasion_protos/v1"


def generate(into: Path) -> None:
    plugins = Path(sys.executable).parent
    subprocess.run(
        [
            *(sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={PACKAGE}={HERE}"),
            *(f"--plugin={plugins / f'protoc-gen-{name}'}" for name in ("mypy", "mypy_grpc")),
            *(f"--{kind}_out={into}" for kind in ("python", "grpc_python")),
            *(f"--{kind}_out=quiet:{into}" for kind in ("mypy", "mypy_grpc")),
            *(f"{PACKAGE}/{proto.name}" for proto in sorted(HERE.glob("*.proto"))),
        ],
        check=True,
    )


def stubs_in(root: Path) -> dict[str, str]:
    return {path.name: path.read_text("utf-8") for path in (root / PACKAGE).glob("*_pb2*")}


if __name__ == "__main__":
    if sys.argv[1:] == ["--check"]:
        with tempfile.TemporaryDirectory() as scratch:
            generate(Path(scratch))
            if stubs_in(Path(scratch)) != stubs_in(HERE):
                sys.exit("The stubs do not match the .proto files. Run `make protos`.")
    else:
        generate(HERE)
