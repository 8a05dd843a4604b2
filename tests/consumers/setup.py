"""Builds the consumer that the environment variable CONSUMER names."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

import wienerwalk

name = os.environ["CONSUMER"]
source = f"{name}.cpp" if name == "from_cpp" else f"{name}.pyx"
extension = Extension(name, [source], include_dirs=[wienerwalk.get_include()])
# An editable install does not put the package's folder where Cython looks for capi.pxd.
setup(ext_modules=cythonize([extension], include_path=[str(Path(wienerwalk.__file__).parents[1])]))
