"""A problem bound to its forward model and its readings: all that an estimator works with."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from femihcp.conduction.elements import ElementModel
from femihcp.conduction.factory import element_model, is_linear, kernel_for, mesh_of
from femihcp.conduction.model import ForwardModel, Places, Work
from femihcp.conduction.stepping import merge_times
from femihcp.geometry.mesh import Mesh
from femihcp.geometry.sizing import Sizing
from femihcp.instruments.averaging import averaged
from femihcp.instruments.baseline import Baseline, baseline_of
from femihcp.instruments.characterisation import characterised, with_known_noise
from femihcp.instruments.conversion_noise import with_surface_temperatures
from femihcp.instruments.heat_path import HeatPath, heat_path
from femihcp.instruments.instrument import Instrument, lag_doubts, with_clock_doubt
from femihcp.instruments.layout import Layout, listed, map_layout, sensor_point
from femihcp.instruments.observations import Observation, screened
from femihcp.instruments.placement import placement_faults
from femihcp.instruments.wind_off import less_wind_off, with_before_as_frames
from femihcp.inverse.field_checks import coverage_faults
from femihcp.inverse.initial.measured import INITIAL, StartSetting, is_picture, measured_start
from femihcp.inverse.initial.steady import as_first_read, balancing_values, distance_from_sinks
from femihcp.inverse.initial.uniformity import uniformity_doubts
from femihcp.inverse.planning import plan, reference_temperature, stand_ins
from femihcp.inverse.solution import FoundConstant, Reuse
from femihcp.problem.arrays import Array, Indices
from femihcp.problem.bodies import with_layer_contacts
from femihcp.problem.coatings import depth_origin, thicknesses_of
from femihcp.problem.errors import Fault, InputError, raise_if_any, refuse
from femihcp.problem.formula import SPACE
from femihcp.problem.frames import variables_at
from femihcp.problem.measurements import Map, Sensor, conversion_of, corrected, correction_of
from femihcp.problem.paths import substitute, unknowns, walk
from femihcp.problem.problem import Problem, end_of, measurements_of, start_of, with_fixed_start
from femihcp.problem.quantities import Quantity, Uncertain, evaluate, number
from femihcp.problem.shape_rules import dimension_faults
from femihcp.problem.steady import start_is_sought, starts_steady, with_level
from femihcp.problem.validation import boundary_name_faults

Values = Mapping[str, Quantity]
#: A lag or a shift of the clock matters once it is this share of the record.
BRIEF = 0.02


def boundary_and_key(path: str) -> tuple[str, str]:
    name, _, key = path.removeprefix("boundaries.").rpartition(".")
    return name, key


def nearest_times(grid: Array, times: Array) -> Indices:
    """Where each time is in a grid that holds it, but for rounding."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _initial_at(known: Problem, layout: Layout) -> Array:
    variables = variables_at(known.body, layout.points)
    return np.asarray(evaluate(known.body.initial_temperature, variables) + np.zeros(len(layout.points)))


class Experiment:
    """A repeat of an estimate is given that estimate's mesh `sizing` and its maps' `layouts`, and what else it may
    `reuse`. `nominal` is the problem with a stand-in value for each unknown. An initial temperature that is to be
    measured is known in `problem`, which may then differ from the one that was given.

    A body that is `from_steady` has only a uniform level in `nominal`: its models find the state at the start.
    `prepare` is done to each new finite-element model.
    """

    def __init__(
        self,
        problem: Problem,
        sizing: Sizing | None = None,
        layouts: Mapping[str, Layout] | None = None,
        reuse: Reuse | None = None,
    ) -> None:
        self.given = problem
        self.found: dict[str, FoundConstant] = {}
        is_measured = problem.body.initial_temperature == "measured"
        problem = with_before_as_frames(averaged(problem))
        self.problem = problem = substitute(problem, {INITIAL: reference_temperature(problem)} if is_measured else {})
        self.work = Work()
        self.reuse = reuse or Reuse()
        self.unknowns = unknowns(problem)
        self.stand_ins = stand_ins(problem)
        self.from_steady, self.start_is_sought = starts_steady(problem), start_is_sought(problem)
        self._level = reference_temperature(problem) if self.from_steady else None
        self.prepare: Callable[[ElementModel], None] | None = None
        self.start = start_of(problem)
        self.end = end_of(problem)
        self.nominal = self.known({})
        guessed = (
            replace(fault, remedy="Give each unknown size a guess.") for fault in dimension_faults(self.nominal.body)
        )
        raise_if_any(fault.under("body") for fault in guessed)
        self.sizing = sizing or plan(problem, self.nominal)
        self._layouts = dict(layouts or {})
        self._model: tuple[object, ElementModel] | None = None
        self._places: dict[str, Places] = {}
        #: The records that a measured start has screened, and what it has to say of them. Both are by path.
        self._at_start: dict[str, Observation] = {}
        self._start_notes: dict[str, list[str]] | None = None
        if is_measured:
            self._measure_start()
        elif self.from_steady:
            self._check_names()
            self.stand_ins |= balancing_values(problem, self.nominal, lambda: self._new_model(self.nominal).space)
            self.nominal = self.known({})

    def _measure_start(self) -> None:
        self._check_names()
        baselines = []
        for item in self._each(self._screened):
            if item.source.readings is not None and (found := self._baseline(item)):
                baselines.append(found)
                item = found.when_still() if found.item is item and is_picture(found) else item
            self._at_start[item.path] = item
        measured = measured_start(self.problem, baselines, self._start_setting())
        self.problem = measured.problem
        self.nominal = self.known({})
        self._start_notes = measured.notes

    def _start_setting(self) -> StartSetting:
        def diffusivities() -> tuple[float, float]:
            return self.sizing.diffusivity_range(self.mesh.dimension)

        duration = self.end - self.start
        return StartSetting(self.nominal.body, lambda: self.mesh, diffusivities, duration, self._level_matters())

    def move_start(self, start: float) -> None:
        """Once an unknown start has been found, the results' records part into baseline and heating there."""
        self.observations = [replace(item, start=start) for item in self.observations]
        vars(self).pop("fitted", None)
        self.start = self.stand_ins["start"] = start
        self.nominal = self.known({})

    def hold(self, found: dict[str, FoundConstant]) -> None:
        """Some unknowns become known at their guesses, once the readings have been screened with them as unknown."""
        self.observations, self.found = self.observations, found
        self.problem = substitute(self.problem, {path: self.stand_ins.pop(path) for path in found})
        self.unknowns = unknowns(self.problem)

    def with_observations(self, observations: list[Observation]) -> "Experiment":
        """The same models and mesh, with other readings."""
        other = copy.copy(self)
        vars(other).pop("fitted", None)
        other.observations = observations
        return other

    def with_sizing(self, sizing: Sizing) -> "Experiment":
        """The same readings, on another mesh."""
        other = self.with_observations(self.observations)
        other.sizing = sizing
        other._model = None
        return other

    def known(self, values: Values) -> Problem:
        known = substitute(with_fixed_start(self.problem), {**self.stand_ins, **values})
        known = known if self._level is None else with_level(known, self._level)
        return replace(known, body=with_layer_contacts(known.body))

    @property
    def mesh(self) -> Mesh:
        return mesh_of(self.nominal, self.sizing)

    @cached_property
    def observations(self) -> list[Observation]:
        return self._each(self._observed)

    def _each(self, read: Callable[[str, Sensor | Map, Layout], Observation]) -> list[Observation]:
        found = []
        faults: list[Fault] = []
        for path, source in measurements_of(self.nominal).items():
            try:
                layout = self._layout(path, source)
            except InputError as error:
                faults += (fault.under(path) for fault in error.faults)
                continue
            found.append(read(path, corrected(source), layout))
        raise_if_any(faults)
        return found

    def _screened(self, path: str, source: Sensor | Map, layout: Layout) -> Observation:
        initial = _initial_at(self.nominal, layout)
        way = HeatPath()
        if source.readings is not None:
            way = heat_path(self.problem, self.nominal, lambda: self.mesh, source, layout.points, float(initial.mean()))
        item = screened(path, source, layout, initial, (self.start, self.end), way)
        return with_surface_temperatures(with_clock_doubt(item, self.problem))

    def _baseline(self, item: Observation) -> Baseline | None:
        source = item.source
        if isinstance(source, Sensor) or source.before is None:
            return baseline_of(item)
        return baseline_of(item, self._screened(item.path, replace(source, readings=source.before), item.layout))

    def _observed(self, path: str, source: Sensor | Map, layout: Layout) -> Observation:
        if path in self._at_start:
            item = self._at_start.pop(path)
            # A radiometer has already converted the stated noise.
            source = replace(source, noise=item.source.noise)
            item = replace(item, source=source, initial=_initial_at(self.nominal, layout))
        else:
            item = self._screened(path, source, layout)
        if self.from_steady:
            item = replace(item, initial=self._in_steady_state(item))
        is_repeat = path in self.reuse.noise
        has_before = isinstance(source, Map) and source.before is not None
        is_checked = (
            isinstance(source, Map) and self._start_notes is None and self.level_is_known(path) and not is_repeat
        )
        baseline = self._baseline(item) if has_before or (is_checked and source.readings is not None) else None
        notes = list((self._start_notes or {}).get(path, ()))
        if baseline and is_checked:
            notes += uniformity_doubts(baseline, source.tare, self._start_setting())
        if has_before:
            if baseline is None:
                raise refuse("has no valid reading where the map has one", "Check both files.", key=f"{path}.before")
            item = less_wind_off(item, baseline.item, baseline.noise, self._level_matters())
        if is_repeat:
            return with_known_noise(item, self.reuse.noise[path])
        item = item.with_noise(item.noise, *notes, *lag_doubts(source, self.end - self.start))
        return characterised(item, self.level_is_known(path), self._level_matters())

    def _in_steady_state(self, item: Observation) -> Array:
        if self.problem.steady or self.start_is_sought:
            return as_first_read(item, self.problem)
        return self._steady_model.probe(self.places(item, self.nominal)).matrix @ self._steady_model.space.initial

    @cached_property
    def _steady_model(self) -> ElementModel:
        (model := self._new_model(self.nominal)).start_steady(self.nominal.boundaries)
        return model

    def _level_matters(self) -> bool:
        """Whether the answer depends on the temperatures themselves, and not only on their rise."""
        laws = self.nominal.boundaries.values()
        only_fluxes = all(law.h is None and law.temperature is None for law in laws)
        return not (only_fluxes and is_linear(self.nominal)) or any(item.radiometry for item in self.problem.maps)

    def level_is_known(self, path: str) -> bool:
        """Whether it is known what a sensor or map should read in its baseline."""
        if self.start_is_sought:
            return False
        inputs = {"body.initial_temperature", f"{path}.offset", f"{path}.scale", f"{path}.time_offset"}
        return not any(name in inputs or name.startswith(f"{path}.radiometry.") for name in self.unknowns | self.found)

    def _layout(self, path: str, source: Sensor | Map) -> Layout:
        if isinstance(source, Sensor):
            return listed(sensor_point(source, self.nominal.body), ())
        if path not in self._layouts:
            self._layouts[path] = map_layout(source, self.nominal.body, self.mesh)
        return self._layouts[path]

    @property
    def layouts(self) -> dict[str, Layout]:
        return {observation.path: observation.layout for observation in self.observations}

    @cached_property
    def fitted(self) -> list[Observation]:
        """The observations that take part in the fit."""
        return [observation for observation in self.observations if observation.fit]

    @cached_property
    def largest_rise(self) -> float:
        least = distance_from_sinks(self.problem, self.fitted) if self.from_steady else 0.0
        return max([least, *(observation.largest_rise for observation in self.fitted)])

    def floor(self, model: ForwardModel) -> float:
        """The model's own error in kelvin, which is added to every reading's noise."""
        return max(model.accuracy * self.largest_rise, 1e-9)

    def check(self) -> None:
        """Refuse what can be seen to be wrong only once there is a mesh."""
        self._check_names()
        raise_if_any(coverage_faults(self.problem, self.nominal.body, self.mesh))
        raise_if_any(placement_faults(self.mesh, self.observations, thicknesses_of(self.nominal.boundaries)))
        raise_if_any(self._unreachable_faults() if self.unknowns else ())

    def _check_names(self) -> None:
        mesh = self.mesh
        names = [*mesh.boundaries, *(("side",) if self.problem.body.shape == "rod" else ())]
        named = boundary_name_faults(names, self.problem.boundaries, measurements_of(self.problem))
        raise_if_any([*named, *self._coordinate_faults(mesh)])

    def _unreachable_faults(self) -> Iterator[Fault]:
        """Convection alone keeps a body between its initial temperature and the fluids', whatever h is."""
        laws = self.problem.boundaries
        given = {path: quantity for path, _, quantity in walk(self.problem) if ".radiometry." not in path}
        driven = any(path.endswith((".flux", ".emissivity", ".temperature", "source")) for path in given)
        levels = [
            quantity
            for path, quantity in given.items()
            if path.endswith((".initial_temperature", ".fluid_temperature"))
        ]
        if driven or not all(isinstance(level, float | Uncertain) for level in levels):
            return
        low, high = min(map(number, levels)), max(map(number, levels))
        for item in self.fitted:
            if item.largest_rise and self.level_is_known(item.path):
                # Quantiles, which a few bad readings cannot move.
                values = item.values[:, 0] if item.values.shape[1] == 1 else item.values[-1:].ravel()
                ends = np.nanquantile(values, [0.02, 0.98]) if np.isfinite(values).any() else np.array([low, high])
                slack = 5 * item.noise.absolute + (0.1 + 3 * item.noise.relative) * (high - low)
                if ends[0] < low - slack or ends[1] > high + slack:
                    rule = f"{item.label} reads {ends[0]:.5g} to {ends[1]:.5g} K, "
                    rule += f"but convection can only take the body from {low:.5g} to {high:.5g} K"
                    name = next((name for name, law in laws.items() if law.h is not None), "")
                    remedy = "Check the fluid temperature, the initial temperature and the readings' unit."
                    yield Fault(rule, remedy, f"boundaries.{name}.fluid_temperature")

    def _coordinate_faults(self, mesh: Mesh) -> Iterator[Fault]:
        variables = variables_at(self.nominal.body, mesh.points)
        for path, kind, quantity in walk(self.problem):
            quantity = getattr(quantity, "true", quantity)
            if missing := sorted(getattr(quantity, "variables", frozenset()) & SPACE - variables.keys()):
                yield Fault(f"this body has no coordinate {', '.join(missing)}", f"Use {', '.join(variables)}.", path)
            elif path == "body.initial_temperature" and callable(quantity) and not kind.holds(quantity(variables)):
                yield Fault(f"{kind.rule} anywhere in the body", "Correct the formula or its unit.", path)

    def model(self, known: Problem) -> ForwardModel:
        return kernel_for(known, self.work) or self.elements(known)

    def elements(self, known: Problem) -> ElementModel:
        """The finite-element model, which is built again only when more than the boundary laws has changed."""
        films = [(number(law.surface_resistance), law.coating) for law in known.boundaries.values()]
        key = (known.body, known.materials, films, mesh_of(known, self.sizing), start_of(known))
        if self._model is None or self._model[0] != key:
            model = self._new_model(known, self.largest_rise)
            model.from_steady = self.from_steady
            if self.from_steady and not self.problem.steady:
                model.start_steady(known.boundaries)
            if self.prepare:
                self.prepare(model)
            self._model = key, model
        return self._model[1]

    def _new_model(self, known: Problem, rise: float = 0.0) -> ElementModel:
        return element_model(known, self.sizing, self.work, rise)

    def places(self, observation: Observation, known: Problem) -> Places:
        source = measurements_of(known)[observation.path]
        if isinstance(source, Sensor):
            wanted = Places(sensor_point(source, known.body) - depth_origin(known, source))
        else:
            wanted = Places(observation.layout.points, source.boundary, number(source.depth), observation.layout.found)
        kept = self._places.get(observation.path)
        # Models remember where places are by the object's identity.
        if kept is None or kept.depth != wanted.depth or not np.array_equal(kept.points, wanted.points):
            kept = self._places[observation.path] = wanted
        return kept

    def grid(self, observations: Sequence[Observation]) -> Array:
        """The start, and every time at which one of the observations has a reading."""
        return reduce(merge_times, (np.union1d(observation.times, [self.start]) for observation in observations))

    def predict(self, values: Values, observations: Sequence[Observation] | None = None) -> list[Array]:
        """The readings (times, points) that these values would give; by default those that are fitted."""
        return [instrument.readings(found) for instrument, found in self._solved(values, observations)]

    def predict_records(self, values: Values, observations: Sequence[Observation] | None = None) -> list[Array]:
        """As `predict`, with the baseline too: that depends on an unknown initial temperature, offset or clock."""
        return [instrument.record(found) for instrument, found in self._solved(values, observations)]

    def instrument(self, observation: Observation, known: Problem) -> Instrument:
        """What turns the body's temperatures into an observation's readings."""
        path = observation.path
        if "body.initial_temperature" in self.unknowns:
            observation = replace(observation, initial=_initial_at(known, observation.layout))
        start = start_of(known) if "start" in self.unknowns else None
        sources = measurements_of(self.nominal)[path], measurements_of(known)[path]
        return Instrument(observation, *sources, start, self.start_is_sought)

    def instrument_scale(self, path: str) -> float | None:
        """The size of a change that matters in an instrument's constant, which may itself be zero; else None."""
        owner, _, key = path.rpartition(".")
        if (source := measurements_of(self.nominal).get(owner)) is None:
            return None
        brief = BRIEF * (self.end - self.start)
        offset = self.largest_rise / conversion_of(source).kelvin_per_offset
        sizes = {"time_constant": brief, "time_offset": brief, "blur": 1.0, "offset": offset}
        return abs(correction_of(source).scale) if key == "scale" else sizes.get(key)

    def _solved(self, values: Values, observations: Sequence[Observation] | None) -> Iterator[tuple[Instrument, Array]]:
        observations = self.fitted if observations is None else observations
        known = self.known(values)
        instruments = [self.instrument(item, known) for item in observations]
        grid = reduce(merge_times, (instrument.times for instrument in instruments))
        found = self.model(known).solve(known.boundaries, grid, [self.places(item, known) for item in observations])
        for instrument, temperatures in zip(instruments, found.temperatures, strict=True):
            yield instrument, temperatures[nearest_times(grid, instrument.times)]
