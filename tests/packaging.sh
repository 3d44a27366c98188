#!/bin/sh
# Installs the committed code in clean environments outside the checkout, and runs it there.
#   tests/packaging.sh PYTHON forms    wheel, sdist and git URL, each with and without a compiler
#   tests/packaging.sh PYTHON lowest [PYTEST ARGUMENTS]    the lowest declared version of each dependency
set -eu
python=$1 job=$2
shift 2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git clone --quiet . "$work/source"
cd "$work"
"$python" -m venv tools
tools/bin/pip install --quiet uv
uv="$work/tools/bin/uv --quiet"
export UV_CACHE_DIR="$work/cache" UV_PYTHON_DOWNLOADS=never UV_NATIVE_TLS=1

if [ "$job" = lowest ]; then
    $uv venv --python "$python" env
    $uv pip compile source/pyproject.toml --python env --resolution lowest-direct --no-annotate \
        $(printf -- "--extra %s " arrow dask hdf5 mpi ms plot remote testing xarray zarr zfp) -o lowest.txt
    $uv pip install --python env -r lowest.txt -e source flask flask-cors "moto[s3]" mpich pytest-xdist \
        duckdb polars
    cd source
    ../env/bin/pytest -q -n 2 --dist worksteal -W ignore::DeprecationWarning \
        -W "ignore:numpy.ndarray size changed" "$@"
    exit
fi

for compiler in True False; do
    [ $compiler = True ] || export CC=/nonexistent/cc
    $uv build --python "$python" --out-dir "dist-$compiler" source
    for form in "$(echo "dist-$compiler"/*.whl)" "$(echo "dist-$compiler"/*.tar.gz)" "git+file://$work/source"; do
        $uv venv --python "$python" --clear env
        $uv pip install --python env --refresh-package elfs-files "$form"
        env/bin/elfs demo --times 30 > demo.txt
        env/bin/python - $compiler <<'CHECK'
import importlib.resources, sys
import elfs, elfs.kernels
assert "site-packages" in elfs.__file__
assert str(elfs.kernels.is_native()) == sys.argv[1], "the C kernels should follow the compiler"
assert all((importlib.resources.files(n) / "py.typed").is_file() for n in ("elfs", "filetypes", "queries"))
assert elfs.Geometry.load("atlas10k3").depth
CHECK
        [ $compiler = True ] && said="in use" || said="not in use"
        env/bin/elfs --version | grep -q "C kernels $said"
        echo "ok: $form, compiler $compiler"
    done
    rm -rf cache/git-v* cache/sdists-v*
done
