"""Build the kernels. Everything else about the package is in pyproject.toml."""

from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    def build_extensions(self):
        # No -march and no -ffast-math: simd.h picks the instruction set when the module loads.
        if self.compiler.compiler_type != "msvc":
            for extension in self.extensions:
                extension.extra_compile_args += ["-O3", "-fno-math-errno", "-fno-trapping-math"]
                extension.libraries.append("m")  # or glibc supplies its older, slower exp
        super().build_extensions()


kernels = Extension(
    "sagopt._kernels.core",
    ["sagopt/_kernels/core.pyx"],
    include_dirs=["sagopt/_kernels"],
    depends=sorted(glob("sagopt/_kernels/*.h")),
)
setup(ext_modules=cythonize([kernels], build_dir="build"), cmdclass={"build_ext": BuildKernels})
