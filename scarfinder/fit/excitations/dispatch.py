"""The entry point for fitting an excitation of any kind."""

from collections.abc import Sequence

from scarfinder.fit.excitations.manifolds import fit_manifold
from scarfinder.fit.excitations.quasi_particles import fit_quasi_particles, fit_tower_quasi_particles
from scarfinder.fit.excitations.towers import fit_tower
from scarfinder.fit.outcome import Fit
from scarfinder.model.basis import ProblemTooLargeError
from scarfinder.model.model import Model
from scarfinder.uniform.excitations.results import (
    FoundExcitation,
    FoundManifold,
    FoundQuasiParticle,
    FoundTower,
    FoundTowerQuasiParticle,
)
from scarfinder.uniform.newton import FitError


def fit_found_excitation(
    model: Model, excitation: FoundExcitation, boundaries: Sequence[str] = ("open", "ring")
) -> Fit:
    """Return the claims on `boundaries` for `excitation` of any kind, the most important first.

    A failure is returned as a `Fit` with a reason, not raised.
    """
    try:
        match excitation:
            case FoundTower():
                return fit_tower(model, excitation.tower, boundaries)
            case FoundManifold():
                claims = fit_manifold(model, excitation, boundaries)
            case FoundTowerQuasiParticle():
                claims = fit_tower_quasi_particles(model, excitation, boundaries)
            case FoundQuasiParticle():
                claims = fit_quasi_particles(model, excitation, boundaries)
            case _:
                raise TypeError(f"expected a subclass of FoundExcitation, got {type(excitation).__name__}")
    except FitError as error:
        return Fit([], f"the {excitation.kind} was not recognised: {error}")
    except ProblemTooLargeError as error:
        return Fit.from_size_error(error)
    return Fit(claims) if claims else Fit.from_boundary_mismatch(excitation.kind)
