"""Every floating-point tolerance of the package, grouped by topic.

No tolerance enters a proof: the prover and the kernel use exact arithmetic. A `*_TOLERANCE` bounds a
quantity that counts as zero, and a `*_THRESHOLD` is the value at which a decision changes.

Numba's cache does not track this file. After a change to a `JACOBI_*` constant, touch dmrgs/kernels.py.
"""

# Rounding errors. Each is relative to the largest number that entered the computation.

# A real or imaginary part, over the modulus. Smaller parts are dropped, so that a real model stays real.
COMPLEX_PART_TOLERANCE = 1e-18
# The smallest residual or damping that is meaningful in double precision, for values of order one.
DOUBLE_PRECISION_TOLERANCE = 1e-15
# The error of one conversion or decomposition: a singular value, or a float against its exact number.
ROUNDING_TOLERANCE = 1e-14
# The result of a sum or a sweep whose terms cancel exactly, over the size of those terms.
CANCELLATION_TOLERANCE = 1e-13
# The same after a long sum of matrix products, or for a sum of matrix elements in the model's energy unit.
ACCUMULATED_ROUNDING_TOLERANCE = 1e-12

# Linear algebra

# The distance of a column from the span of other columns, over the largest column norm.
LINEAR_DEPENDENCE_TOLERANCE = 1e-12
# A singular value or QR pivot, over the largest, where the matrix has only rounding errors.
STRICT_RANK_TOLERANCE = 1e-11
# A singular value or residual norm of a matrix of order one, where it is built from a regular solution.
RANK_TOLERANCE = 1e-9
# The smallest relative weight to divide by. The quotient keeps half of the digits.
MIN_DIVISOR_THRESHOLD = 1e-8
# The spectral radius of a transfer matrix, over its norm.
NILPOTENCY_TOLERANCE = 1e-12
# The relative gap below which leading transfer eigenvalues are equal. Rounding splits a Jordan block by a
# root of the machine precision.
TRANSFER_EIGENVALUE_TOLERANCE = 1e-4
# The distance of a reported transfer eigenvalue's modulus from 0 or 1, with the leading one scaled to 1.
JORDAN_BLOCK_TOLERANCE = 1e-5
# The squared overlap of two rows over their squared total weight, at which the Jacobi SVD skips a rotation.
JACOBI_ORTHOGONALITY_TOLERANCE = 1e-28
# The absolute squared overlap that the Jacobi SVD treats as zero.
JACOBI_UNDERFLOW_THRESHOLD = 1e-60

# The local equation. Tensors and energies are scaled to order one. A regular solution has nearly all digits
# of double precision, and a root of multiplicity m has 1/m of them.

# The residual norm of a solution. Near misses stay far above it.
SOLUTION_RESIDUAL_TOLERANCE = 1e-10
# The error of a tensor entry at a fully converged double root: about the square root of the precision.
DOUBLE_ROOT_TOLERANCE = 1e-7
# The error of a tensor entry or Schmidt value as a search returns it, before polishing.
SEARCH_NOISE_TOLERANCE = 1e-6
# The error of a tensor entry at a triple root: about the cube root of the precision.
TRIPLE_ROOT_TOLERANCE = 1e-5
# A norm or difference above this exceeds all of those errors, and so is nonzero.
SIGNIFICANCE_THRESHOLD = 1e-4
# The smallest norm or singular value of a direction that may be added to a basis.
BASIS_VECTOR_THRESHOLD = 1e-3
# The smallest pivot of an elimination, over the largest candidate.
PIVOT_THRESHOLD = 1e-2
# The singular-value cutoffs that are tried in turn to split a solution into irreducible blocks.
BLOCK_REDUCTION_TOLERANCES = (3 * SIGNIFICANCE_THRESHOLD, DOUBLE_ROOT_TOLERANCE)
# Scales the grid on which values are rounded for a key, so that no simple fraction lies on a cell boundary.
ROUNDING_GRID_FACTOR = 1.0471

# Excitations. Energies are in the model's energy unit. The bulk may be a double root, and everything computed
# on it inherits that error. The fit rejects a false solution, since it must converge to 60 digits.

# The residual norm of an exact excitation, and the singular value that counts as zero.
EXCITATION_RESIDUAL_TOLERANCE = 1e-6
# A pivot of a Gram matrix, which is a squared singular value. It only preselects for the residual test.
GRAM_EIGENVALUE_TOLERANCE = 1e-10
# The difference of two excitation energies that belong to one multiplet.
MULTIPLET_ENERGY_TOLERANCE = 1e-5
# An entry of a solution on exact tensors, over the largest entry.
ZERO_ENTRY_TOLERANCE = 1e-8
# Added to the unit diagonal of singular normal equations.
NORMAL_EQUATIONS_RIDGE = 1e-13

# Fits and high-precision numbers

# A term of an interpolated polynomial relation, over the largest term.
INTERPOLATION_ZERO_TOLERANCE = DOUBLE_PRECISION_TOLERANCE**2
# The relative change of an unknown between two samples of at least 120 digits, if it is constant.
INTERPOLATION_CONSTANT_TOLERANCE = ACCUMULATED_ROUNDING_TOLERANCE**3
# The relative distances, tried in turn, between a transcendental coefficient and its algebraic substitute.
ALGEBRAIC_APPROXIMATION_TOLERANCES = (0.05, 0.004)
# The real part above which a number evaluated to 120 digits is positive. It only guides the prover's search.
HIGH_PRECISION_SIGN_THRESHOLD = 1e-30

# DMRG-S. K is the Hamiltonian in its own energy unit, ξ is the shift, and states are normalised.

# The variance of a converged eigenstate. Polishing takes an exact one far lower.
CONVERGED_VARIANCE_TOLERANCE = 1e-10
# The energy uncertainty that corresponds to that variance.
CONVERGED_ENERGY_TOLERANCE = CONVERGED_VARIANCE_TOLERANCE**0.5
# The variance below which <K²> - <K>² is dominated by rounding errors.
VARIANCE_RESOLUTION = 1e-11
# The variance, computed as a squared norm, or the discarded weight that rounding errors alone produce.
POLISHED_VARIANCE_TOLERANCE = 1e-24
# The variance below which ξ is updated to the state's energy after each sweep.
SHIFT_UPDATE_VARIANCE_THRESHOLD = 1e-3
# The variance below which the bond keeps growing without progress: the state may be a sum of close levels.
BOND_GROWTH_VARIANCE_THRESHOLD = 5e-3
# The distance |<K> - ξ| of a state that is on target.
DMRGS_TARGET_ENERGY_TOLERANCE = 0.1
# Added to (K - ξ)², which is singular when ξ is an eigenvalue. It changes no eigenvector, and limits how far
# rounding errors move a state within a degenerate level.
SHIFT_INVERT_RIDGE = 1e-4
# The same where the closest levels must be separated: it only keeps the matrix positive definite.
MIN_SHIFT_INVERT_RIDGE = 1e-12
# The squared residual, over its initial value, at which conjugate gradient stops.
CONJUGATE_GRADIENT_TOLERANCE = 1e-8
# The Schmidt weight below which a bond index is tentatively dropped from a converged state.
TRUNCATION_WEIGHT_TOLERANCE = 1e-9
# The grid on which a state's log-overlaps are rounded for its fingerprint. No simple number is on a boundary.
FINGERPRINT_GRID_SPACING = 1.0471e-3

# Spectra and verdicts. The Hamiltonian matrix is scaled so that its largest element is 1.

# The difference of two eigenvalues of one level, or an element of a commutator that vanishes. It is far above
# rounding, and far below the spacing of 10⁵ levels.
DEGENERATE_ENERGY_TOLERANCE = 1e-9
# The difference of two equal level spacings. There are so many spacings that some come close by chance.
DEGENERATE_SPACING_TOLERANCE = 1e-11
# The residual norm of a normalised eigenvector that was evaluated in a poorly conditioned gauge.
EIGENSTATE_RESIDUAL_TOLERANCE = 1e-6

# Numerical towers. Energies are in units of the largest off-diagonal element of H, and variances in its
# square.

# The default target variance where a modest bond dimension represents any state.
SHORT_CHAIN_TARGET_VARIANCE = 1e-10
# The default target variance on longer chains.
LONG_CHAIN_TARGET_VARIANCE = 5e-7
# The smallest target variance. Below it <H²> - <H>² is dominated by rounding errors.
MIN_TARGET_VARIANCE = 1e-13
# The variance below which a state is close to a single level, so that its overlap is meaningful.
SINGLE_LEVEL_VARIANCE_THRESHOLD = 1e-3
# A matrix element, weight, level spacing or variance that is zero but for rounding.
DYNAMICS_ZERO_TOLERANCE = 1e-9
# The energy difference of two levels that count as one, and the hopping that ends a forward-scattering chain.
TOWER_ENERGY_RESOLUTION = 1e-6
# The relative gain of one conjugate gradient iteration, over the energy width to resolve, at which it stops.
ITERATION_GAIN_THRESHOLD = 2e-4
# The weight of White's density-matrix perturbation. In a sweep it is multiplied by the variance.
DENSITY_MATRIX_PERTURBATION_WEIGHT = 1e-4
# The relative Schmidt value at which states are truncated for analysis. Observables change by its square.
ANALYSIS_SCHMIDT_CUTOFF = 1e-4
# The weight that a normalised tower state may lose when all states are compressed to one shared basis.
SUBSPACE_LOST_WEIGHT_TOLERANCE = 1e-3
# The modulus of <T> above which a state counts as an eigenstate of the translation T.
TRANSLATION_EIGENSTATE_THRESHOLD = 0.8

# Comparing states and energies

# The norm that samples of a certified state may have outside a span: rounding, amplified by conditioning.
EXACT_STATE_SPAN_TOLERANCE = 1e-7
# The norm that a normalised DMRG-S state may have outside the span of certified states.
CONVERGED_STATE_SPAN_TOLERANCE = 1e-3
# The fidelity above which a state is identified with an exact level, or with its own truncation.
MATCHING_FIDELITY_THRESHOLD = 0.99
# The difference in energy per site of two converged states, in the normalised model's unit.
ENERGY_DENSITY_TOLERANCE = 1e-6
# The distance from a user's target energy, over the largest matrix element. Users write 1.4 for √2.
USER_TARGET_ENERGY_TOLERANCE = 0.25

# Data from other libraries

# A Schmidt value or a coupling, over the largest, that is zero in imported data.
IMPORTED_ZERO_TOLERANCE = 1e-12
# The relative Schmidt value below which a state given to `fit` is treated as noise.
IMPORTED_SCHMIDT_CUTOFF = 1e-7
# The relative difference of two states or operators that are equal but for the rounding of a long
# contraction.
CONTRACTION_EQUALITY_TOLERANCE = 1e-9
# The weight outside the constraint that truncation errors explain.
CONSTRAINT_LEAKAGE_TOLERANCE = 1e-6
# The weight outside the constraint above which a state violates it.
CONSTRAINT_VIOLATION_THRESHOLD = 1e-2

# Tuned couplings. Each distance is in units of the coupling's own scale.

# The distance between equal couplings: above the error of a singular solution, below any gap between loci.
COUPLING_TOLERANCE = 1e-4
# The distance from the centre beyond which an unbounded coupling counts as diverging.
MAX_COUPLING_DISTANCE = 100.0
# The step that measures the tangent space of a locus. It is short enough that curvature is negligible.
LOCUS_TANGENT_STEP = 0.02
# The step between the samples to which the equations of a locus are fitted.
LOCUS_SAMPLE_STEP = 0.3
# The offset of a grid or sample point, which keeps it off special values of the couplings.
GENERIC_COUPLING_OFFSET = 0.0471
