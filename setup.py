"""Build the kernels. Everything else about the package is in pyproject.toml."""

import os
import platform
import re
import sys
import sysconfig
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The kernels round by adding a large number, and test for NaN. ieee.h stops the build if one of
# these reaches the compiler some other way.
FAST_MATH = re.compile(
    r"-Ofast|-f(fast-math|unsafe-math-optimizations|associative-math|reciprocal-math"
    r"|finite-math-only|no-signed-zeros|no-honor-(nans|infinities)|approx-func"
    r"|single-precision-constant|fp-model=(fast|aggressive))|-m(fpmath=.*(387|both).*|daz-ftz|pc\d+)"
)


class BuildKernels(build_ext):
    def build_extensions(self):
        # No -march: simd.h picks the instruction set when the module loads.
        if self.compiler.compiler_type == "msvc":
            flags, libraries = ["/fp:precise"], []
        else:
            self.drop_fast_math()
            flags = ["-fno-math-errno", "-fno-trapping-math", *self.sse_flags()]
            flags += [] if "-O0" in os.environ.get("CFLAGS", "").split() else ["-O3"]
            libraries = ["m"]  # or glibc supplies its older, slower exp
        for extension in self.extensions:
            extension.extra_compile_args += flags
            extension.libraries += libraries
        super().build_extensions()

    def drop_fast_math(self):
        """Take such flags out of CFLAGS, LDFLAGS and Python's own.

        A later flag would not undo them all: when linking, they add code that changes the
        arithmetic of the whole process that loads the module.
        """
        for name in ("compiler_so", "linker_so"):
            command = getattr(self.compiler, name)
            if dropped := [flag for flag in command if FAST_MATH.fullmatch(flag)]:
                self.warn(f"ignoring {' '.join(dropped)}: the kernels need IEEE arithmetic")
                setattr(self.compiler, name, [flag for flag in command if flag not in dropped])

    def sse_flags(self):
        """32-bit x86 would otherwise use the x87 unit, whose extra digits break exact rounding."""
        x86 = re.fullmatch(r"i[3-6]86|x86(_64)?|amd64", platform.machine().lower())
        return ["-msse2", "-mfpmath=sse"] if x86 and sys.maxsize < 2**32 else []


# Since setuptools 75.7, CFLAGS replaces Python's own flags, such as -DNDEBUG. Later ones win.
if "CFLAGS" in os.environ:
    os.environ["CFLAGS"] = f"{sysconfig.get_config_var('CFLAGS') or ''} {os.environ['CFLAGS']}"

kernels = Extension(
    "sagopt._kernels.core",
    ["sagopt/_kernels/core.pyx"],
    include_dirs=["sagopt/_kernels"],
    depends=sorted(glob("sagopt/_kernels/*.h")),
)
setup(ext_modules=cythonize([kernels], build_dir="build"), cmdclass={"build_ext": BuildKernels})
