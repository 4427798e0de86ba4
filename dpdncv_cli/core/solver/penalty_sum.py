"""The total penalty on the coefficients of a working set at one λ, term by term or in groups.

With k terms, `beta`, `gradient` and `penalty_slopes` have shape (k,), and `gram` and `hessian` have shape (k, k).
`gradient` is that of the objective without the penalty, and `penalty_slopes` is what `slopes` returns. p_λ is the
lasso, SCAD or MCP penalty on one magnitude, and p′ and p″ are its derivatives there.
"""

from __future__ import annotations

import math

import numpy as np

from dpdncv_cli.core.arrays import SQUARABLE_TINY, TINY, Floats, Indices, Mask
from dpdncv_cli.core.basis.groups import GroupNorms
from dpdncv_cli.core.solver.penalties import Penalty
from dpdncv_cli.core.solver.quadratic import allowed_descents, weighted_lasso


class PenaltySum:
    """The penalty Σ_j p_λ(t_j) over all terms but the first `n_unpenalised`, where t_j = |β_j|.

    It is infinite where a term has a sign that `allowed_signs`, (k,), forbids. No member of a group has such a limit.
    """

    def __init__(self, penalty: Penalty, lam: float, n_unpenalised: int, allowed_signs: Floats | None = None) -> None:
        self.penalty = penalty
        self.lam = lam
        self.n_unpenalised = n_unpenalised
        self.allowed_signs = allowed_signs

    def magnitudes(self, beta: Floats) -> Floats:
        """The magnitude t_j = |β_j| at which each term is penalised."""
        return np.abs(beta)

    def directions(self, beta: Floats) -> Floats:
        """sign β_j: the gradient of the total penalty, divided by each term's p′_λ(t_j). It is 0 for a term at zero."""
        return np.sign(beta)

    def value(self, beta: Floats) -> float:
        """The total penalty Σ_j p_λ(t_j), over the penalised terms."""
        penalised_magnitudes = self.magnitudes(beta)[self.n_unpenalised :]
        return float(self.penalty.value(penalised_magnitudes, self.lam).sum())

    def slopes(self, beta: Floats) -> Floats:
        """The slope p′_λ(t_j) for each term, and 0 for the unpenalised ones."""
        slopes = self.penalty.slope(self.magnitudes(beta), self.lam)
        slopes[: self.n_unpenalised] = 0
        return slopes

    def kkt_violations(self, gradient: Floats, penalty_slopes: Floats, beta: Floats) -> Floats:
        """How far each term is from its first-order condition.

        That is |gradient + p′ sign β| for a non-zero term. For a term at zero it is |gradient| - p′, which is
        negative if the penalty holds the term there. A gradient towards a forbidden sign counts as 0.
        """
        is_zero = self.magnitudes(beta) == 0
        allowed_signs = None if self.allowed_signs is None else self.allowed_signs * is_zero
        full_gradient = gradient + penalty_slopes * self.directions(beta)
        return allowed_descents(full_gradient, allowed_signs) - penalty_slopes * is_zero

    def add_curvature(self, hessian: Floats, beta: Floats) -> None:
        """Add the penalty's second derivatives to a Hessian, in place."""
        curvatures = self.penalty.curvature(np.abs(beta[self.n_unpenalised :]), self.lam)
        diagonal = np.einsum("ii->i", hessian)  # a view that can be written to
        diagonal[self.n_unpenalised : len(beta)] += curvatures

    def minimise_surrogate(self, gram: Floats, gradient: Floats, penalty_slopes: Floats, beta: Floats) -> Floats:
        """β + d, for a step d that lowers the surrogate d′ gram d/2 + gradient′d + Σ_j p′_j t_j(β + d).

        The last sum is the penalty's tangent at β. Without groups, d is the exact minimum.
        """
        return weighted_lasso(gram, gradient, penalty_slopes, beta, self.allowed_signs)

    def crossed_zero(self, new_beta: Floats, old_beta: Floats) -> Mask:
        """Whether the step from `old_beta` to `new_beta` took each term through zero."""
        return new_beta * old_beta < 0


class GroupPenaltySum(PenaltySum):
    """The total penalty where some terms are in groups, each of which enters or leaves the fit whole.

    A group of d terms with the Gram matrix M has the magnitude t = √(β′Mβ/d). Each of its terms is penalised at that
    t, so the group costs d p_λ(t) = p_{λ√d}(√d t).
    """

    def __init__(
        self,
        penalty: Penalty,
        lam: float,
        n_unpenalised: int,
        group_norms: GroupNorms,
        cols: Indices,
        allowed_signs: Floats | None = None,
    ) -> None:
        super().__init__(penalty, lam, n_unpenalised, allowed_signs)
        self.group_grams = [
            (n_unpenalised + positions, group_norms.gram_matrices[group])
            for group, positions in group_norms.member_positions(cols).items()
        ]
        """For each group among `cols`: the positions of its members in `beta`, and its M, of shape (d, d)."""

    def magnitudes(self, beta: Floats) -> Floats:
        """|β_j| for a single term, and the group's magnitude t for each member of a group."""
        magnitudes = np.abs(beta)
        for members, group_gram in self.group_grams:
            magnitudes[members] = _group_magnitude(beta[members], group_gram)
        return magnitudes

    def directions(self, beta: Floats) -> Floats:
        """sign β_j for a single term, and Mβ/t for the members of a group."""
        directions = np.sign(beta)
        for members, group_gram in self.group_grams:
            divisor = _group_magnitude(beta[members], group_gram) or 1.0  # a group at zero has the direction 0
            directions[members] = group_gram @ beta[members] / divisor
        return directions

    def kkt_violations(self, gradient: Floats, penalty_slopes: Floats, beta: Floats) -> Floats:
        """How far each term is from its first-order condition.

        That is |gradient + p′ × its direction| for a term that is not at zero, and |gradient| - p′ for a single term at
        zero. Each member of a group at zero, with the gradient g, has √(g′M⁻¹g/d) - p′.
        """
        violations = super().kkt_violations(gradient, penalty_slopes, beta)
        for members, group_gram in self.group_grams:
            if not beta[members].any():
                dual_norm = _group_magnitude(np.linalg.solve(group_gram, gradient[members]), group_gram)
                violations[members] = dual_norm - penalty_slopes[members]
        return violations

    def add_curvature(self, hessian: Floats, beta: Floats) -> None:
        """Add p″ for each single term, and p″ uu′/d + (p′/t)(M - uu′/d) for each non-zero group, where u = Mβ/t."""
        magnitudes = self.magnitudes(beta)
        directions = self.directions(beta)
        slopes = self.slopes(beta)
        curvatures = self.penalty.curvature(magnitudes, self.lam)
        for members, group_gram in self.group_grams:
            first = members[0]  # all members have the same t, p′ and p″
            if magnitudes[first]:
                radial = np.outer(directions[members], directions[members]) / len(members)
                block = curvatures[first] * radial + slopes[first] / magnitudes[first] * (group_gram - radial)
                hessian[np.ix_(members, members)] += block
            curvatures[members] = 0
        diagonal = np.einsum("ii->i", hessian)  # a view that can be written to
        diagonal[self.n_unpenalised : len(beta)] += curvatures[self.n_unpenalised :]

    def minimise_surrogate(self, gram: Floats, gradient: Floats, penalty_slopes: Floats, beta: Floats) -> Floats:
        """β + d, for a step d that lowers the surrogate d′ gram d/2 + gradient′d + Σ_j p′_j t_j(β + d), in two stages.

        A proximal step in each shrunk group, one with p′ > 0, lets it enter or leave. Then all terms but the shrunk
        groups at zero move together in a weighted lasso, in which each shrunk group's norm is bounded by a quadratic.
        """
        beta = beta.copy()
        gradient = gradient.copy()
        penalty_slopes = penalty_slopes.copy()
        shrunk_groups = [
            (members, group_gram) for members, group_gram in self.group_grams if penalty_slopes[members[0]]
        ]

        for members, group_gram in shrunk_groups:
            # The step's length is one over the largest curvature within the group, in the metric M.
            curvatures = np.linalg.eigvals(np.linalg.solve(group_gram, gram[np.ix_(members, members)]))
            max_curvature = float(curvatures.real.max()) + SQUARABLE_TINY
            target = beta[members] - np.linalg.solve(group_gram, gradient[members]) / max_curvature
            shrinkage = penalty_slopes[members[0]] / (max_curvature * _group_magnitude(target, group_gram) + TINY)
            target *= max(1 - shrinkage, 0)
            gradient += (target - beta[members]) @ gram[members]
            beta[members] = target

        gram = gram.copy()
        is_free = np.ones(len(beta), dtype=bool)
        for members, group_gram in shrunk_groups:
            magnitude = _group_magnitude(beta[members], group_gram)
            if magnitude:
                # About the current magnitude t₀, t ≤ (t² + t₀²)/(2t₀), which acts as a ridge on the group.
                ridge = penalty_slopes[members[0]] / magnitude * group_gram
                gram[np.ix_(members, members)] += ridge
                gradient[members] += ridge @ beta[members]
            is_free[members] = magnitude > 0
            penalty_slopes[members] = 0

        free_gram = gram[is_free][:, is_free]
        signs = None if self.allowed_signs is None else self.allowed_signs[is_free]
        beta[is_free] = weighted_lasso(free_gram, gradient[is_free], penalty_slopes[is_free], beta[is_free], signs)
        return beta

    def crossed_zero(self, new_beta: Floats, old_beta: Floats) -> Mask:
        """Whether the step from `old_beta` to `new_beta` took each term through zero.

        A single term did if it changed sign. A group's members did if it turned by over a right angle: new′M old < 0.
        """
        has_crossed = new_beta * old_beta < 0
        for members, group_gram in self.group_grams:
            has_crossed[members] = new_beta[members] @ group_gram @ old_beta[members] < 0
        return has_crossed


def _group_magnitude(group_beta: Floats, group_gram: Floats) -> float:
    """t = √(β′Mβ/d), for a group's coefficients of shape (d,) and its Gram matrix M of shape (d, d)."""
    return math.sqrt(abs(group_beta @ group_gram @ group_beta) / len(group_beta))
