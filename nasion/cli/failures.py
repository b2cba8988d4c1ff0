"""Failures of the system or of the installation, each as one message that says what to do."""

import sys
from importlib.util import find_spec

from nasion_protos.base.errors import InputError, NasionError

_BAD_PATH = (
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)
_LONGEST_WINDOWS_PATH = 247  # of a folder; a file's may have 259 characters

# Where the name to install differs from the name to import.
_PACKAGE_OF = {
    "Crypto": "pycryptodome",
    "PIL": "pillow",
    "google": "protobuf",
    "grpc": "grpcio",
    "grpc_health": "grpcio-health-checking",
    "sklearn": "scikit-learn",
}
_FOR_TRAINING = ("torch", "opacus", "onnxscript")


def require_torch() -> None:
    """For a command that would find torch missing only once a study has begun. Loads nothing."""
    if find_spec("torch") is None:
        raise ModuleNotFoundError("No module named 'torch'", name="torch")


def explained(error: OSError | ImportError) -> NasionError:
    if isinstance(error, ImportError):
        return NasionError(_about_package(error))
    where = f"{error.filename}: " if error.filename else ""
    what = f"{where}{str(error.strerror or error).rstrip('.')}."
    if not isinstance(error, _BAD_PATH):
        return NasionError(f"{what} Remedy that and retry.")
    if sys.platform == "win32" and len(str(error.filename)) > _LONGEST_WINDOWS_PATH:
        return InputError(
            f"{what} The path may be too long for Windows. Use a shorter one, or have an "
            'administrator turn on "Enable Win32 long paths".'
        )
    return InputError(f"{what} Check the path and its permissions.")


def _about_package(error: ImportError) -> str:
    module = (error.name or "").partition(".")[0]
    package = _PACKAGE_OF.get(module, module)
    if isinstance(error, ModuleNotFoundError) and module and not module.startswith("nasion"):
        missing = f"This command needs the package {package}, which is not installed."
        if package in _FOR_TRAINING:
            missing += " An installation for the bedside leaves it out, and only runs models."
        return f"{missing} Install Nasion in full, as docs/install.md shows."
    advice = "Install Nasion again, as docs/install.md shows."
    if "DLL load failed" in str(error):
        advice = "Check that the Microsoft Visual C++ Redistributable (x64) is installed."
    return f"A package cannot be loaded: {str(error).strip().rstrip('.')}. {advice}"
