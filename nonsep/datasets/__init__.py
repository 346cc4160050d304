"""Seeded simulators that also give the true effects."""

from nonsep.datasets.control_function import ControlFunctionSample, schooling, sorting
from nonsep.datasets.treatment import SelectionSample, roy_example, selection

__all__ = ["ControlFunctionSample", "SelectionSample", "roy_example", "schooling", "selection", "sorting"]
