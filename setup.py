"""Finds the packages, which lie under two roots. All else is in setup.cfg."""

from setuptools import find_packages, setup

setup(
    packages=find_packages(include=["qlext", "qlext.*"]) + find_packages("adapters"),
    package_dir={"qlext": "qlext", "qlext_adapters": "adapters/qlext_adapters"},
)
