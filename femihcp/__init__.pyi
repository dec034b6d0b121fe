from femihcp.api.filtering import FilterEstimate, KalmanFilter, StateSpaceModel, state_space
from femihcp.api.jobs import compare, estimate, simulate
from femihcp.api.result import Parameter, Result, load_result
from femihcp.api.sensors import CalibrationResult, calibrate, design, transfer_function
from femihcp.files.case import load_case
from femihcp.files.gauge import load_gauge
from femihcp.geometry.sampled import SampledField
from femihcp.problem.bodies import (
    Block,
    BluntedCone,
    CadBody,
    Calorimeter,
    CoaxialThermocouple,
    Contact,
    Cylinder,
    GardonGauge,
    Group,
    Layer,
    MeshBody,
    NullPointCalorimeter,
    Plate,
    RibbonThermocouple,
    Rod,
    SlippingCylinder,
    Sphere,
    ThickCylinder,
)
from femihcp.problem.boundaries import Boundary, Coating
from femihcp.problem.camera import Camera
from femihcp.problem.errors import ComputationError, InputError
from femihcp.problem.history_methods import CauchyPolynomial, Direct, Kalman, Nozzle, Sequential
from femihcp.problem.materials import LatentHeat, Material
from femihcp.problem.measurements import Map, Noise, Sensor
from femihcp.problem.methods import (
    Accelerated,
    ClosedForm,
    Conduction,
    Kriging,
    LeastSquares,
    OneDimensional,
    Secant,
    Simple,
    Tikhonov,
)
from femihcp.problem.output import FilmCooling, Line, Nusselt, Output, Stanton
from femihcp.problem.problem import Problem, Resolution, Uncertainty
from femihcp.problem.quantities import Formula, Modulated, Polynomial, Profile, Series, Table, Uncertain, Unknown
from femihcp.problem.radiometry import Dielectric, EmissivityTable, Planck, Radiometry, Window
from femihcp.problem.sensor_studies import Calibration, Design, Sweep
from femihcp.studies.calibration.gauge import Gauge, Reduction
from femihcp.studies.parallel import workers

__version__: str
__all__ = [
    "Accelerated",
    "Block",
    "BluntedCone",
    "Boundary",
    "CadBody",
    "Calibration",
    "CalibrationResult",
    "Calorimeter",
    "Camera",
    "CauchyPolynomial",
    "ClosedForm",
    "Coating",
    "CoaxialThermocouple",
    "ComputationError",
    "Conduction",
    "Contact",
    "Cylinder",
    "Design",
    "Dielectric",
    "Direct",
    "EmissivityTable",
    "FilmCooling",
    "FilterEstimate",
    "Formula",
    "GardonGauge",
    "Gauge",
    "Group",
    "InputError",
    "Kalman",
    "KalmanFilter",
    "Kriging",
    "LatentHeat",
    "Layer",
    "LeastSquares",
    "Line",
    "Map",
    "Material",
    "MeshBody",
    "Modulated",
    "Noise",
    "Nozzle",
    "NullPointCalorimeter",
    "Nusselt",
    "OneDimensional",
    "Output",
    "Parameter",
    "Planck",
    "Plate",
    "Polynomial",
    "Problem",
    "Profile",
    "Radiometry",
    "Reduction",
    "Resolution",
    "Result",
    "RibbonThermocouple",
    "Rod",
    "SampledField",
    "Secant",
    "Sensor",
    "Sequential",
    "Series",
    "Simple",
    "SlippingCylinder",
    "Sphere",
    "Stanton",
    "StateSpaceModel",
    "Sweep",
    "Table",
    "ThickCylinder",
    "Tikhonov",
    "Uncertain",
    "Uncertainty",
    "Unknown",
    "Window",
    "calibrate",
    "compare",
    "design",
    "estimate",
    "load_case",
    "load_gauge",
    "load_result",
    "simulate",
    "state_space",
    "transfer_function",
    "workers",
]
