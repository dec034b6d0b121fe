"""One regularised correction of a map: the noise floor, the weight, the step and the band."""

import numpy as np
from scipy.spatial import KDTree

from femihcp.conduction.solvers import Smoothers
from femihcp.inverse.maps.implicit_posterior import ImplicitPosterior, information_of
from femihcp.inverse.maps.posterior import DENSE_UP_TO, DensePosterior, Jacobian, Posterior
from femihcp.inverse.maps.problem import MapProblem
from femihcp.inverse.maps.spectrum import measure_spectra
from femihcp.problem.arrays import Array
from femihcp.problem.errors import ComputationError

#: Solves for one product with the sensitivity: on the heated face a few, but readings behind it need the whole series.
_TERMS_ON_FACE, _TERMS_DENSE, _TERMS_BEHIND = 3, 5, 12
#: The mesh's own error is taken as a ripple of this share of the flux, at this wavenumber × element size.
_RIPPLE, _RIPPLE_WAVENUMBER = 2e-3, 2.0
#: The least smoothing halves ripples of this wavenumber × element size.
_FINEST = 3.5
#: The floor's least share of the rise, for the error of the time integration.
_LEAST_FLOOR = 5e-6
#: A map is peaked where its roughness is this many times the mean, which chance alone does not reach.
_PEAKED = 6.0
#: Less relief than this factor changes too little to pay for a new factorisation.
_WORTH_RELIEF = 2.0


class Corrector:
    """The problem linearised about some values."""

    def __init__(self, survey: MapProblem, values: Array) -> None:
        space = survey.model.space
        # Each nodal value costs its own solves, and those of a 3D body are dear.
        cheap = space.mesh.dimension == 2 or survey.size * space.size <= 5e6
        self.survey, self.dense = survey, cheap and survey.size <= DENSE_UP_TO
        self._terms = _TERMS_BEHIND if not survey.on_heated_face else _TERMS_DENSE if self.dense else _TERMS_ON_FACE
        self.jacobian = Jacobian(survey, survey.sensitivities(values), self._terms)
        if not all(self.jacobian.gains[field.part].any() for field in survey.fields):
            raise ComputationError("the readings do not depend on h, since the fluid is at the wall's own temperature.")
        self.spectra = measure_spectra(self.jacobian)
        self.posterior = self._posterior()
        self.precisions: Array = np.zeros(0)
        self.floor = 0.0

    def _posterior(self) -> Posterior:
        seed = self.survey.experiment.problem.seed
        return DensePosterior(self.jacobian) if self.dense else ImplicitPosterior(self.jacobian, self.spectra, seed)

    def relinearise(self, values: Array) -> None:
        self.jacobian = Jacobian(self.survey, self.survey.sensitivities(values), self._terms)
        self.posterior = self._posterior()
        self.use_precisions(self.precisions, self.floor)

    def weigh(self, values: Array, predicted: Array | None) -> None:
        """Set each reading's sd. The floor follows the mesh and the flux, for the rise may be
        mostly a uniform offset.
        """
        survey, rise = self.survey, self.survey.experiment.largest_rise
        ripples = []
        for field, spectrum in zip(survey.fields, self.spectra, strict=True):
            flux = np.abs(values * self.jacobian.gains)[field.part][survey.seen(field) > 0].max(initial=0.0)
            response = float(spectrum.at(_RIPPLE_WAVENUMBER / field.surface.element_size))
            ripples.append(_RIPPLE * min(response * (flux or rise / spectrum.responses[0]), 0.05 * rise))
        least = _LEAST_FLOOR if survey.on_heated_face else survey.model.accuracy
        floor = max(*ripples, least * rise, 1e-9)
        relative = any(view.observation.noise.relative for view in survey.views)
        noise = min(view.observation.noise.absolute for view in survey.views)
        if relative or not self.floor or abs(np.log(np.hypot(floor, noise) / np.hypot(self.floor, noise))) > 0.2:
            self.use_precisions(survey.sd(predicted, floor) ** -2.0, floor)

    def use_precisions(self, precisions: Array, floor: float) -> None:
        self.precisions, self.floor = precisions, floor
        self._information = information_of(self.jacobian, precisions)
        self.posterior.weigh(precisions)

    def weights_at(self, wavenumbers: Array) -> Array:
        triples = zip(self.spectra, wavenumbers, self._information, strict=True)
        return np.array([spectrum.weight(wavenumber, information) for spectrum, wavenumber, information in triples])

    def smoothing_lengths(self, weights: Array) -> Array:
        """For each field, the wavelength of the ripple that is halved."""
        triples = zip(self.spectra, weights, self._information, strict=True)
        return np.array([2 * np.pi / spectrum.cutoff(weight, information) for spectrum, weight, information in triples])

    def limits(self) -> tuple[Array, Array]:
        """The weights that smooth over one element, and over far more than the whole boundary."""
        finest = np.array([_FINEST / field.surface.element_size for field in self.survey.fields])
        return self.weights_at(finest), self.weights_at(np.array([part.wavenumbers[1] / 10 for part in self.spectra]))

    def sd(self, weights: Array, values: Array) -> Array:
        """The posterior's band; wider where nothing is seen, since a weight held up by the mesh makes it too
        narrow there.
        """
        survey, sd = self.survey, self.posterior.sd(weights)
        for field in survey.fields:
            if not (seen := survey.seen(field) > 0).all() and seen.any():
                own, points = values[field.part], field.surface.points
                gaps = KDTree(points[seen]).query(points)[0]
                bend = np.sqrt(np.sum((field.surface.bending @ own) ** 2) / field.surface.areas[seen].sum())
                # The map may bend there as it does elsewhere, until it has moved by its whole range.
                sd[field.part] = np.hypot(sd[field.part], np.minimum(bend * gaps**2 / 2, np.ptp(own[seen]) / 2))
        return sd

    def relieve_peaks(self, weights: Array, values: Array, residuals: Array) -> None:
        """Weaken the smoothing where the map is far rougher than on average.

        One weight for a lone peak on a quiet surface would lower the peak, under a band that is too narrow there.
        """
        survey, relief = self.survey, np.ones(self.survey.size)
        if (rooms := weights / self.limits()[0]).max() <= _WORTH_RELIEF:
            return
        roughness = survey.roughness(self.posterior.trial(weights, values, residuals)[0])
        for field, length, room in zip(survey.fields, self.smoothing_lengths(weights), rooms, strict=True):
            surface, own = field.surface, roughness[field.part]
            smooth = Smoothers(surface.areas, surface.laplacian).over(length / 3)
            seen = surface.areas @ survey.seen(field) or surface.areas.sum()
            ratios = smooth(own / surface.areas) * seen / max(own.sum(), 1e-300)
            if ratios.max() > _PEAKED:
                relief[field.part] = np.clip(ratios, 1, max(room, 1))
        if relief.max() > _WORTH_RELIEF:
            survey.relieve(relief)

    def likeliest_weights(self, values: Array, residuals: Array, start: Array | None) -> Array:
        """The marginal likelihood is greatest where weight ‖L u‖² equals the number of parameters that the
        readings fix.

        That fixed point (MacKay's) is found by secant steps in the logarithm.
        """
        low, high = np.log(self.limits())
        here = np.clip(low + 4 if start is None else np.log(start), low, high)
        previous: tuple[Array, Array] | None = None
        for _ in range(25):
            corrected, fixed = self.posterior.trial(np.exp(here), values, residuals)
            shares = self.survey.roughness(corrected)
            rough = [shares[field.part].sum() for field in self.survey.fields]
            # A uniform map costs nothing, so one parameter is always fixed.
            miss = np.log(np.maximum(fixed - 1, 0.05) / np.maximum(rough, 1e-300)) - here
            slope = np.full(len(here), -0.7)
            if previous is not None:
                moved = here - previous[0]
                slope = np.where(moved != 0, (miss - previous[1]) / np.where(moved != 0, moved, 1), slope).clip(
                    -1.5, -0.15
                )
            following = np.clip(here - np.clip(miss / slope, -5, 5), low, high)
            if np.abs(following - here).max() < (0.05 if self.dense else 0.3):
                break
            previous, here = (here, miss), following
        return np.exp(here)
