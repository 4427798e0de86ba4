"""The weighted lasso on a small Gram matrix, solved exactly, with any limits on its coefficients' signs."""

from __future__ import annotations

import numpy as np

from dpdncv_cli.core.arrays import (
    Floats,
    Indices,
    add_jitter,
    indices_of_largest,
    solve_normal_equations,
    solve_positive_definite,
    weighted_gram,
)

# The most terms that enter the active set together. More would often have to leave again.
MAX_ENTERING_TERMS = 8
# A term enters only if its gradient passes its penalty by this share, so that rounding error lets none in.
ENTRY_MARGIN = 1e-9
# The method ends in finitely many iterations. This limit for each term only guards against a cycle from rounding.
MAX_ITERATIONS_PER_TERM = 10
# A signed term has a penalty of at least this times its diagonal entry of the Gram matrix. That moves no estimate, but
# among collinear terms it takes the fewest that give the fit, and a whole in place of its parts.
TIE_BREAKING_PENALTY = 1e-8


def weighted_lasso(
    gram: Floats, gradient: Floats, penalty_slopes: Floats, beta: Floats, allowed_signs: Floats | None = None
) -> Floats:
    """Return β + d, where d minimises d′ gram d/2 + gradient′d + Σ_j penalty_slopes_j |β_j + d_j|.

    `gram` has shape (k, k), and the other arrays (k,). None of them is changed. A term whose entry of
    `allowed_signs` is 1 or -1 may only have that sign or be 0, as it must in β. One whose entry is 0 is free.

    It is an active-set method: solve for the active terms with their signs fixed, stop at the first that reaches zero,
    and let in those that violate the optimality conditions. Every step descends, so the result is no worse than β even
    if the method ends early.
    """
    gram = add_jitter(gram)
    beta = beta.copy()
    gradient = gradient.copy()
    if allowed_signs is not None:
        penalty_slopes = np.maximum(penalty_slopes, TIE_BREAKING_PENALTY * gram.diagonal() * np.abs(allowed_signs))
    is_penalised = penalty_slopes > 0
    is_active = (beta != 0) | ~is_penalised
    signs = np.sign(beta) * is_penalised  # 0 for an unpenalised term, which may pass through zero
    entry_thresholds = penalty_slopes * (1 + ENTRY_MARGIN)

    for _ in range(MAX_ITERATIONS_PER_TERM * (len(beta) + 1)):
        active = is_active.nonzero()[0]
        active_rows = gram.take(active, 0)
        active_beta = beta[active]
        full_gradient = gradient + penalty_slopes * signs
        step = solve_positive_definite(active_rows.take(active, 1), -full_gradient[active])
        if step is None:
            break

        crossing = (signs[active] * (active_beta + step) < 0).nonzero()[0]
        if len(crossing):
            # Go only as far as the first term that reaches zero, and take it out of the active set.
            shares_to_zero = -active_beta[crossing] / step[crossing]
            shortest_share = shares_to_zero.min()
            step *= shortest_share
            beta[active] = active_beta + step
            gradient += step @ active_rows
            leaving = active[crossing[shares_to_zero == shortest_share]]
            beta[leaving] = 0
            is_active[leaving] = False
            continue
        beta[active] = active_beta + step
        gradient += step @ active_rows

        violations = allowed_descents(gradient, allowed_signs) - entry_thresholds
        violations[active] = 0
        entering: Indices = (violations > 0).nonzero()[0]
        if not len(entering):
            break
        if len(entering) > MAX_ENTERING_TERMS:
            entering = indices_of_largest(violations, MAX_ENTERING_TERMS)
        is_active[entering] = True
        signs[entering] = -np.sign(gradient[entering])
    return beta


def allowed_descents(gradient: Floats, allowed_signs: Floats | None) -> Floats:
    """How steeply a function falls as each term leaves zero: |gradient|, or 0 if that way has the wrong sign."""
    if allowed_signs is None:
        return np.abs(gradient)
    return np.abs(gradient) * (gradient * allowed_signs <= 0)


def signed_scoring_step(
    A: Floats, weights: Floats, scores: Floats, ridges: Floats, beta: Floats, allowed_signs: Floats | None
) -> Floats:
    """The step from `beta` of ridged weighted least squares, which leaves each coefficient an allowed sign.

    A: (k, n); weights, scores: (n,); the others (k,). Without signs it solves (A W A′ + R) step = A scores - R β.
    """
    if allowed_signs is None:
        return solve_normal_equations(A, weights, scores, ridges, penalty_gradient=ridges * beta)
    gram = weighted_gram(A, weights) + np.diag(ridges)
    return weighted_lasso(gram, ridges * beta - A @ scores, np.zeros(len(beta)), beta, allowed_signs) - beta
