#!/bin/sh
# Runs the tests that exercise the C kernels under AddressSanitizer and UBSan, on a copy.
set -eu
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r elfs filetypes queries tests pyproject.toml "$copy"
cd "$copy"
include=$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")
gcc -O1 -g -fopenmp-simd -Wall -Werror -shared -fPIC -fsanitize=address,undefined -fno-sanitize-recover=all \
    -I"$include" elfs/kernels/native/*.c -o elfs/kernels/_native.abi3.so
# Python does not free everything at exit, so leak reports would be noise.
ELFS_TEST_EXAMPLES=${ELFS_TEST_EXAMPLES:-30} LD_PRELOAD=$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 \
    "$python" -m pytest -q -k "not numpy" tests/kernels tests/selecting \
    tests/queries/test_sorting.py tests/arrays/test_indexing.py
