"""Inverse heat conduction: measured temperatures in; heat flux, h and fluid temperature out, with error bands.

The names below are the whole public interface. Every submodule is private. Each name is imported when it is first
used, so that the command line starts at once; __init__.pyi lists them for editors and type checkers.
"""

from importlib import import_module
from typing import Any

_MODULES = {
    "api.filtering": "FilterEstimate KalmanFilter StateSpaceModel state_space",
    "api.jobs": "compare estimate simulate",
    "api.result": "Parameter Result load_result",
    "api.sensors": "CalibrationResult calibrate design transfer_function",
    "files.case": "load_case",
    "files.gauge": "load_gauge",
    "geometry.sampled": "SampledField",
    "problem.bodies": "Block BluntedCone CadBody Calorimeter CoaxialThermocouple Contact Cylinder GardonGauge Group "
    "Layer MeshBody NullPointCalorimeter Plate RibbonThermocouple Rod SlippingCylinder Sphere ThickCylinder",
    "problem.boundaries": "Boundary Coating",
    "problem.camera": "Camera",
    "problem.errors": "ComputationError InputError",
    "problem.history_methods": "CauchyPolynomial Direct Kalman Nozzle Sequential",
    "problem.materials": "LatentHeat Material",
    "problem.measurements": "Map Noise Sensor",
    "problem.methods": "Accelerated ClosedForm Conduction Kriging LeastSquares OneDimensional Secant Simple Tikhonov",
    "problem.output": "FilmCooling Line Nusselt Output Stanton",
    "problem.problem": "Problem Resolution Uncertainty",
    "problem.quantities": "Formula Modulated Polynomial Profile Series Table Uncertain Unknown",
    "problem.radiometry": "Dielectric EmissivityTable Planck Radiometry Window",
    "problem.sensor_studies": "Calibration Design Sweep",
    "studies.calibration.gauge": "Gauge Reduction",
    "studies.parallel": "workers",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("femihcp")
    if name not in _HOMES:
        raise AttributeError(f"module 'femihcp' has no attribute {name!r}")
    return getattr(import_module(f"femihcp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
