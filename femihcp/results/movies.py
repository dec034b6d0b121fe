"""From the reduction of a movie to a result, a few frames at a time, so that no whole movie is ever copied."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator

from femihcp.conduction.loads import Evaluated
from femihcp.instruments.layout import Layout, listed
from femihcp.inverse import choice
from femihcp.inverse.experiment import Experiment, boundary_and_key
from femihcp.inverse.maps.accelerated import unseen_warning
from femihcp.inverse.movies.balance import replay
from femihcp.inverse.movies.pointwise import pointwise
from femihcp.inverse.movies.problem import MovieProblem, SurfaceFields, SurfaceMovie
from femihcp.inverse.movies.routes import reduce_movie
from femihcp.problem import boundaries
from femihcp.problem.arrays import Array
from femihcp.problem.frames import axes_of, variables_at
from femihcp.problem.methods import Conduction, Method
from femihcp.problem.quantities import evaluate
from femihcp.problem.spill import frame_batches, movie_array
from femihcp.results import doubts
from femihcp.results.datasets import dataset, mesh_dataset
from femihcp.results.fields import is_wanted, law_fields, normalised_fields
from femihcp.results.readings import Fits, group_of


class MovieResult:
    def __init__(self, experiment: Experiment, method: Method) -> None:
        self.experiment, self.reel, self.output = experiment, MovieProblem(experiment), experiment.problem.output
        ((self.path, self.unknown),) = experiment.unknowns.items()
        self.key, self.law = boundary_and_key(self.path)[1], experiment.nominal.boundaries[self.reel.boundary]
        #: A bare flux needs no temperatures, unless they are asked for.
        self.lean = (
            self.output == replace(type(self.output)(), fields=("flux",)) and len(boundaries.terms(self.law)) == 1
        )
        self.reduction = reduce_movie(self.reel, method, not self.lean)
        compared = isinstance(method, Conduction) and self.output.fields is None
        self.classical = (
            pointwise(self.reel, self.key != "flux" or len(boundaries.terms(self.law)) > 1)
            if compared and "one_dimensional" in choice.applicable(experiment.problem)
            else None
        )
        self.undetermined = False
        self._predict_the_rest()
        fitted = self.reduction.fitted
        self.fits = Fits(
            experiment, {item.path: fitted[item.path] for item in experiment.observations if item.path in fitted}
        )

    def _predict_the_rest(self) -> None:
        """Sensors that only check a block's movie are read from the full model under that flux."""
        reel, layout = self.reel, self.reel.lead.layout
        rest = [
            item for item in self.experiment.observations if item.path not in self.reduction.fitted and not item.fit
        ]
        if not rest or self.reduction.route != "separable":
            return
        nodes = reel.model.space.points[reel.model.space.face(reel.boundary).nodes]
        lines = [np.unique(along) for along in layout.points[:, :-1].T][::-1]
        places = np.clip(nodes[:, :-1][:, ::-1], [line[0] for line in lines], [line[-1] for line in lines])
        flux = np.array(
            [
                RegularGridInterpolator(lines, frame.reshape(layout.shape))(places)
                for frame in self.reduction.at_points.flux
            ]
        )
        replay(reel, reel.laws(SurfaceMovie(reel.times, flux)), check := replace(self.reduction), "check")
        self.reduction.fitted = check.fitted

    def _solved(self, footage: SurfaceFields, rows: slice, variables: dict[str, Any]) -> dict[str, Array]:
        """The unknown of the boundary law, from the net flux and the wall temperature."""
        flux, sd = footage.flux[rows], None if footage.sd is None else footage.sd[rows]
        if self.key != "flux" or len(boundaries.terms(self.law)) > 1:
            zero: dict[str, Any] = {self.key: 0.0}
            gain = boundaries.gain(self.law, self.key, variables)
            # Where the wall is at the fluid's temperature, no flux says anything of h.
            least = (
                0.01 * self.experiment.largest_rise + 3 * self.reel.noise(self.reel.lead) if self.key == "h" else 1e-12
            )
            self.undetermined |= bool((np.abs(gain) <= least).any())
            gain = np.where(np.abs(gain) > least, gain, np.nan)
            flux, sd = (
                (flux - boundaries.net_flux(replace(self.law, **zero), variables)) / gain,
                None if sd is None else sd / np.abs(gain),
            )
        return {self.key: flux} | ({} if sd is None else {f"{self.key}_sd": sd})

    def _fields(
        self, footage: SurfaceFields, points: Array, rows: slice, classical: SurfaceFields | None
    ) -> dict[str, Array]:
        body = self.experiment.nominal.body
        variables: dict[str, Any] = {**variables_at(body, points), "t": self.reel.times[rows, None]}
        variables["T"] = None if footage.wall is None else footage.wall[rows]
        found = self._solved(footage, rows, variables)
        if footage.wall is not None:
            law = replace(self.law, **{self.key: Evaluated(found[self.key])})
            found |= law_fields(law, variables, evaluate(body.initial_temperature, variables), footage.flux[rows])
            found |= normalised_fields(self.output, law, variables, found)
            if self.unknown.true is not None:
                found[f"{self.key}_true"] = evaluate(self.unknown.true, variables)
        if classical is not None:
            walls = {"T": None if classical.wall is None else classical.wall[rows]}
            found[f"{self.key}_1d"] = self._solved(classical, rows, variables | walls)[self.key]
        return {name: values for name, values in found.items() if is_wanted(name, self.output)}

    def _dataset(
        self, footage: SurfaceFields, layout: Layout, classical: SurfaceFields | None, seen: Array | None
    ) -> xr.Dataset:
        lead, rows = self.reel.lead, np.arange(len(self.reel.times))[self.reel.rows(self.reel.lead)]
        if self.lean and footage.sd is not None and not lead.first and len(rows) == len(self.reel.times):
            return dataset(
                self.experiment.nominal.body, layout, lead.times, {"flux": footage.flux, "flux_sd": footage.sd}
            )
        fields: dict[str, Array] = {}
        shape = (len(lead.record_times), len(layout.points))
        for batch in frame_batches(footage.flux.shape):
            inside = np.flatnonzero((rows >= batch.start) & (rows < batch.stop))
            for name, values in self._fields(footage, layout.points, batch, classical).items():
                if name not in fields:
                    fields[name] = movie_array(shape)
                    fields[name][: lead.first] = values[0] if name == "wall_temperature" else 0
                fields[name][lead.first + inside] = np.broadcast_to(values, footage.flux[batch].shape)[
                    rows[inside] - batch.start
                ]
        return dataset(
            self.experiment.nominal.body, layout, lead.record_times, fields | ({} if seen is None else {"seen": seen})
        )

    def groups(self) -> dict[str, xr.Dataset]:
        reel, reduction, body = self.reel, self.reduction, self.experiment.nominal.body
        layout = replace(reel.lead.layout, points=reel.station.points)
        classical = self.classical.at_points if self.classical else None
        groups = {f"boundaries/{reel.boundary}": self._dataset(reduction.at_points, layout, classical, reduction.seen)}
        if reduction.at_nodes is not None and reduction.final is not None and not self.lean:
            space, face = reel.model.space, reel.model.space.face(reel.boundary)
            surface = self._dataset(reduction.at_nodes, listed(space.points[face.nodes]), None, reduction.seen_nodes)
            surface["facets"] = (
                ("facet", "corner"),
                np.searchsorted(face.nodes, face.facets).astype(np.int32),
                {"units": "1"},
            )
            groups[f"surfaces/{reel.boundary}"] = surface
            groups["mesh"] = mesh_dataset(body, space.mesh, reduction.final, self.experiment.end)
        if reduction.power is not None:
            groups[f"totals/{reel.boundary}"] = self._totals()
        return groups | {
            group_of(item): self.fits.dataset(item)
            for item in self.experiment.observations
            if item.path in self.fits.fitted
        }

    def _totals(self) -> xr.Dataset:
        reduction, times = self.reduction, self.reel.times
        dimension = self.reel.station.points.shape[1]
        per = "" if dimension == 3 or "r" in axes_of(self.experiment.nominal.body) else "/m"
        energies = {
            "energy": cumulative_trapezoid(reduction.power, times, initial=0),
            "energy_from_elsewhere": cumulative_trapezoid(reduction.elsewhere, times, initial=0),
            "stored_energy": reduction.stored,
        }
        variables = {name: ("time", values, {"units": f"J{per}"}) for name, values in energies.items()}
        return xr.Dataset(
            {"power": ("time", reduction.power, {"units": f"W{per}"}), **variables},
            {"time": ("time", times, {"units": "s"})},
        )

    def summary(self, groups: dict[str, xr.Dataset]) -> dict[str, Any]:
        reduction, experiment = self.reduction, self.experiment
        found: dict[str, Any] = {"route": reduction.route, **reduction.details, "power": {}}
        warnings = [*reduction.warnings, *self.fits.warnings()]
        if totals := groups.get(f"totals/{self.reel.boundary}"):
            entered, scale = totals["energy"] + totals["energy_from_elsewhere"], float(abs(totals["energy"]).max())
            imbalance = float(abs(entered - totals["stored_energy"]).max()) / (scale or 1.0)
            found["power"] = {
                self.reel.boundary: {"value": float(totals["power"][-1]), "unit": totals["power"].attrs["units"]}
            }
            found["energy"] = {
                "value": float(totals["energy"][-1]),
                "unit": totals["energy"].attrs["units"],
                "imbalance": imbalance,
            }
            if imbalance > 0.03:
                warnings.append(
                    f"The energy balance is out by {imbalance:.0%}: the frames are too far apart for the heating."
                )
        if reduction.seen_nodes is not None and (share := 1 - reduction.seen_nodes.mean()) > 0.01:
            warnings.append(unseen_warning(share, self.reel.boundary, self.key))
        if self.undetermined:
            warnings.append("Where the wall has reached the fluid's temperature, h is undetermined and left as NaN.")
        if reduction.route == "one-dimensional":
            warnings.append(
                "The one-dimensional reduction ignores conduction along the surface, and any change of the properties."
            )
        found["model"] = {"name": f"{reduction.route} route", "solver": experiment.work.solver}
        if reduction.at_nodes is not None:
            found["model"]["nodes"] = self.reel.model.space.size
            warnings += doubts.mesh_warnings(experiment, experiment.nominal, self.reel.model)
        if reduction.at_points.wall is not None:
            walls = {self.reel.boundary: np.asarray(reduction.at_points.wall[:: 1 + len(self.reel.times) // 20])}
            warnings += doubts.range_warnings(experiment.nominal, {}, walls)
        return found | {"warnings": warnings}
