"""A robust linear fit with a prior, for unknowns that the measurements may not all separate."""

import numpy as np
from scipy import linalg, sparse

from testbed.base.arrays import Array


def regress(
    matrix: sparse.csr_array,
    values: Array,
    variance: Array,
    prior: Array,
    real: Array | float = 0.5,
) -> tuple[Array, Array]:
    """The posterior mean and variances, for unknowns that are 0 to within a variance of `prior`.

    `real` is the share of that variance which is in their real parts. Rows far from the fit are
    weighted down, and the misfit of the rest widens the variances. The model is values = matrix · x
    + noise, with `matrix` (n, K): the Bayesian linear model of Kay, "Fundamentals of statistical
    signal processing: estimation theory" (1993).
    """
    weights, parts = 1 / variance.astype(float), np.r_[real * prior, (1 - real) * prior]
    for _ in range(2):
        weighted = matrix.conj().T.multiply(weights).tocsr()
        gram, sums = (weighted @ matrix).toarray(), weighted @ values
        normal = np.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
        normal[np.diag_indices(len(parts))] += 0.5 / parts
        factor = linalg.cholesky(normal.T, lower=True, overwrite_a=True, check_finite=False)
        both = linalg.cho_solve((factor, True), np.r_[sums.real, sums.imag], check_finite=False)
        x = np.array([1, 1j]) @ both.reshape(2, -1)
        misfit = np.abs(values - matrix @ x) ** 2 * weights
        scale = max(float(np.median(misfit)) / 0.7, 1) if len(misfit) else 1.0
        if misfit.max(initial=0) < 16 * scale:
            break
        weights = weights / (1 + misfit / (8 * scale))
    inverse = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    spread = np.einsum("ij,ij->j", inverse, inverse).reshape(2, -1).mean(axis=0)
    return x, np.minimum(spread * scale, prior)
