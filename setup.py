"""Builds the optional C kernels; everything else is declared in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "elfs.kernels._native",
            sources=sorted(glob("elfs/kernels/native/*.c")),
            depends=["elfs/kernels/native/kernels.h"],
            extra_compile_args=["-O3"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
