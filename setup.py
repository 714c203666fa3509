"""Build the optional C++ back end. Everything else is in pyproject.toml."""

import sys
from glob import glob

from setuptools import Extension, setup

# Apple's compiler has no OpenMP, so the kernels run on one thread there.
openmp = ["-fopenmp"] if sys.platform == "linux" else []

setup(
    ext_modules=[
        Extension(
            "torchsketch.kernels.cpu._native",
            sources=sorted(glob("kernels/cpu/*.cpp")),
            depends=sorted(glob("kernels/cpu/*.h")),
            extra_compile_args=[
                "-std=c++17",
                "-O3",
                "-g0",
                "-fno-math-errno",
                "-ffp-contract=fast",
                "-Wno-psabi",
                *openmp,
            ],
            extra_link_args=openmp,
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
