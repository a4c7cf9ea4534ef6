"""The entry point for fitting a bulk, whether its entries are algebraic or transcendental."""

from collections.abc import Sequence

from scarfinder.exact.recognition import PRECISIONS
from scarfinder.fit.algebraic import fit_algebraic
from scarfinder.fit.coefficients import has_transcendentals
from scarfinder.fit.outcome import Fit, FitStatus
from scarfinder.model.model import Model
from scarfinder.tensors.uniform_mps import Bulk


def fit_bulk(model: Model, bulk: Bulk, boundaries: Sequence[str] = ("open", "ring")) -> Fit:
    """Return candidate exact eigenstates of `model` with the given bulk, in each of its translations.

    Args:
        model: The Hamiltonian and the constraint.
        bulk: An irreducible, polished solution of the local equation. Of a family, one simple member is
            fitted.
        boundaries: "ring" adds the ring states. "open" adds the open chains and the narrow domain walls, at
            each residue of the length.
    """
    if not has_transcendentals(model):
        return fit_algebraic(model, bulk, boundaries)
    # Constants such as π often only scale the terms, and leave the tensors algebraic.
    algebraic_fit = fit_algebraic(model, bulk, boundaries, PRECISIONS[:2])
    if algebraic_fit.status is FitStatus.COMPLETE:
        return algebraic_fit
    from scarfinder.fit.symbolic.lifting import fit_transcendental

    symbolic_fit = fit_transcendental(model, bulk, boundaries)
    if symbolic_fit and len(symbolic_fit.claims) >= len(algebraic_fit.claims):
        return symbolic_fit
    return algebraic_fit
