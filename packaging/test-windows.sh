#!/usr/bin/env bash
# Run Nasion as a Windows program: test-windows.sh PYTHON FOLDER [PYTEST OPTIONS].
#
# It installs the Windows bundle on conda-forge's Windows Python, under Wine, and keeps that in
# FOLDER for the next run. Wine only ever runs in a network namespace that has loopback alone.
set -euo pipefail
python=$1 folder=$(realpath -m "$2")
cd "$(dirname "$0")/.."

if [ -z "${NASION_TEST_WINDOWS:-}" ]; then
    for program in wine wineserver micromamba unshare ip ld; do
        command -v $program >/dev/null || {
            echo "error: $program is missing. See docs/workstation.md for what this needs." >&2
            exit 1
        }
    done
    [ -e "$folder/python/python.exe" ] || micromamba create --quiet --yes --platform win-64 \
        --prefix "$folder/python" --override-channels --channel conda-forge python=3.11
    rm -rf "$folder/bundle"
    "$python" packaging/bundle.py windows --out "$folder/bundle"
    NASION_TEST_WINDOWS=$folder exec unshare --map-root-user --net bash packaging/test-windows.sh "$@"
fi

ip link set lo up
export WINEPREFIX=$folder/wine WINEDEBUG=-all LC_ALL=C.UTF-8 ORT_DISABLE_TELEMETRY=1
unset DISPLAY WAYLAND_DISPLAY
mkdir -p "$WINEPREFIX"
trap 'wineserver --kill' EXIT
wineserver --persistent

# Wine 8 lacks three things that Windows 10 has.
# 1. Parts of the C and C++ runtimes. Microsoft's own come with this Python.
runtimes=ucrtbase,msvcp140,msvcp140_1,msvcp140_2,msvcp140_atomic_wait,vcruntime140,vcruntime140_1
export WINEDLLOVERRIDES="$runtimes,vcomp140=n,b;mscoree,mshtml,winemenubuilder.exe,winedbg.exe="
# 2. The call with which torch's OpenMP lays its threads out on the processors.
export KMP_AFFINITY=disabled
# 3. ProcessPrng, for packages written in Rust. It is forwarded to the older call for random bytes.
wineboot
random=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
if [ ! -e "$random" ]; then
    printf 'EXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$folder/random.def"
    ld -m i386pep --shared --entry 0 -o "$random" "$folder/random.def"
fi
wine winecfg -v win10
# Loading onnxruntime would start Wine's desktop, which inherits that program's pipes and holds them.
WINEDLLOVERRIDES+=";explorer.exe="

windows() { env -u PYTHONPATH wine "$@" </dev/null 2>&1 | cat; }
pip() { windows 'C:\nasion\Scripts\python.exe' -m pip --isolated --quiet "$@"; }
[ -d "$WINEPREFIX/drive_c/nasion" ] || windows "$folder/python/python.exe" -m venv 'C:\nasion'
pip uninstall --yes nasion
(cd "$folder"/bundle/* && pip install --no-compile --no-deps -r requirements.txt)

OMP_NUM_THREADS=1 "$python" -m pytest tests/workstation/test_windows.py "${@:3}"
