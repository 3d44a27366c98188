"""Builds the optional C kernels; everything else is declared in pyproject.toml."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

# Free-threaded builds have no limited API, so their wheels serve one version of Python each.
is_limited = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    ext_modules=[
        Extension(
            "elfs.kernels._native",
            sources=sorted(glob("elfs/kernels/native/*.c")),
            depends=sorted(glob("elfs/kernels/native/*.h")),
            extra_compile_args=[
                "-O3",
                # Another library's `locate` or `finish` would take the place of an exported one.
                "-fvisibility=hidden",
                # These let sums and comparisons of floats be vectorised. They link no library.
                "-fopenmp-simd",
                "-fno-trapping-math",
                # Fused multiplications would round differently from one processor to another.
                "-ffp-contract=off",
            ],
            py_limited_api=is_limited,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if is_limited else {},
)
