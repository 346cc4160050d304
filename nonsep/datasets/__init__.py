"""Seeded simulators that also give the true effects."""

from nonsep.datasets.control_function import ControlFunctionSample, schooling, sorting

__all__ = ["ControlFunctionSample", "schooling", "sorting"]
