"""The curve with its coefficients integrated out, in the form that the refill move takes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxbayes.infer import _reversible_jump
from jaxbayes.infer._refill import Evaluation, Slots
from jaxbayes.models.curves._model import Feature, Parameters, basis, relative_precision
from jaxbayes.models.curves._noise import Data, Whitener
from jaxbayes.models.curves._prior import Prior, log_centre_density, log_width_density
from jaxbayes.models.curves.dictionary._kernels import Kernels
from jaxbayes.models.curves.wide import _basis, _candidates
from jaxbayes.models.curves.wide._basis import Basis, Vacancy


def shapes(kernels: Kernels, features: Feature, x: Float[Array, " n"]) -> Float[Array, "slots n"]:
    """Each feature's values at x, before its coefficient."""
    return jax.vmap(partial(basis, kernels, x=x))(features)


class Collapsed(NamedTuple):
    """A `Model` of `infer/_refill.py`, given the noise and the hyperparameters in `fixed`.

    The intercept has the first slot of the basis, so feature i has slot i + 1.
    """

    kernels: Kernels
    data: Data
    prior: Prior
    fixed: Parameters
    whiten: Whitener

    def build(self, slots: Slots, intercept: Array) -> Basis:
        """The target is the misfit of the present coefficients, which rounds less than y."""
        values, sd = self._design(slots)
        standard = jnp.append(intercept, jnp.where(slots.active, slots.items.coefficient, 0)) / sd
        return _basis.build(values, self._misfit(values, standard))

    def draw_coefficients(
        self, slots: Slots, context: Basis, normals: Float[Array, " slots"]
    ) -> tuple[Slots, Float[Array, ""]]:
        """The features with coefficients from their posterior, and the intercept."""
        values, sd = self._design(slots)
        # The means have gathered rounding error, which working from their true misfit takes out.
        means = -context.residuals[: len(sd)]
        drawn = sd * (means + _basis.draw_change(context, self._misfit(values, means), normals))
        return slots._replace(items=slots.items._replace(coefficient=drawn[1:])), drawn[0]

    def moments(self, slots: Slots, context: Basis) -> tuple[Array, Array]:
        """The posterior means and covariances of the features' coefficients."""
        rows, sd = slice(1, len(context.vectors)), self._prior_sd(slots.items)
        root = sd * context.vectors[:, rows]
        return -sd * context.residuals[rows], root.T @ root

    def log_count_ratio(self, count: Int[Array, ""]) -> Float[Array, ""]:
        # M is integrated out, which is sound because it is drawn afresh before any use.
        prior = self.prior
        return _reversible_jump.log_negative_binomial_ratio(
            prior.rate_shape, prior.rate_rate, count
        )

    def remove(self, context: Basis, slot: Int[Array, ""]) -> tuple[Vacancy, Float[Array, ""]]:
        vacancy = _basis.remove(context, slot + 1)
        return vacancy, -jnp.square(vacancy.basis.residuals).sum() / 2

    def neighbours(
        self, random: _candidates.Randomness, item: Feature, others: Slots
    ) -> tuple[Feature, Array]:
        near, log_proposal = _candidates.neighbours(self.kernels, self.prior, random, item, others)
        log_prior = log_centre_density(self.prior, near.centre) + self.log_importance(near, others)
        near = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, log_prior.shape), near)
        return near, log_prior - log_proposal

    def log_importance(self, items: Feature, others: Slots) -> Array:
        """The kernels' probabilities are integrated out, as M is."""
        prior, kernels = self.prior, jnp.arange(len(self.kernels))
        uses = ((others.items.kernel == kernels[:, None]) & others.active).sum(1)
        weights = prior.kernel_concentration + prior.learn_kernels * uses
        own = sum(jnp.where(items.kernel == k, weight, 0) for k, weight in enumerate(weights))
        return (
            jnp.log(len(kernels) * own / sum(weights))
            + log_width_density(prior, items.log_width)
            + jnp.log(prior.max_log_width - prior.min_log_width)
        )

    def screen(self, context: Vacancy, items: Feature) -> Array:
        """Each chain whitens its basis instead of the shapes, so that chains can share those."""
        vectors, residuals = context.basis
        plain, sd = shapes(self.kernels, items, self.data.x), self._prior_sd(items)
        rows = jnp.vstack([residuals, vectors])[:, len(vectors) :]
        products = self.whiten.transposed(rows) @ plain.T
        squares = sd**2 * jnp.square(self.whiten(plain)).sum(1)
        spanned = sd**2 * jnp.square(products[1:]).sum(0)
        return _basis.approximate_log_marginal(residuals, squares, spanned, sd * products[0])

    def evaluate(self, context: Vacancy, items: Feature, present: Bool[Array, ""]) -> Evaluation:
        vectors, residuals = context.basis
        columns = _basis.column(context, jnp.where(present, self._values(items), 0))
        coordinates = columns @ vectors.T
        new = columns - coordinates @ vectors
        approximate = _basis.approximate_log_marginal(
            residuals,
            jnp.square(columns).sum(-1) - 1,
            jnp.square(coordinates).sum(-1),
            (columns * residuals).sum(-1),
        )
        return Evaluation(_basis.log_marginal(residuals, new), approximate, new)

    def insert(self, context: Vacancy, cache: Array) -> Basis:
        return _basis.insert(context, cache)

    def _prior_sd(self, features: Feature) -> Float[Array, " slots"]:
        sd = self.fixed.coefficient_sd * relative_precision(features) ** -0.5
        return jnp.broadcast_to(sd, features.centre.shape)

    def _values(self, features: Feature) -> Float[Array, "slots n"]:
        """Whitened, for coefficients of one prior sd."""
        x, whiten = self._lengthened((self.data.x, self.whiten))
        return self._prior_sd(features)[:, None] * whiten(shapes(self.kernels, features, x))

    def _lengthened(self, rows: PyTree) -> PyTree:
        """With blank rows in front for the priors. Padding a column instead would not vectorise."""
        blank = 1 + self.fixed.features.capacity
        return jax.tree.map(lambda values: jnp.pad(values, (blank, 0)), rows)

    def _design(self, slots: Slots) -> tuple[Float[Array, "slots n"], Float[Array, " slots"]]:
        """The values of the intercept and of every slot, and their coefficients' prior sds."""
        level = self.prior.intercept_sd * self._lengthened(self.whiten(jnp.ones_like(self.data.x)))
        values = jnp.where(slots.active[:, None], self._values(slots.items), 0)
        sd = jnp.append(self.prior.intercept_sd, self._prior_sd(slots.items))
        return jnp.vstack([level, values]), sd

    def _misfit(self, values: Array, standard: Array) -> Float[Array, " slots+n"]:
        """In the priors' rows and the data's, of coefficients in units of their prior sd."""
        fitted = (standard @ values)[len(standard) :]
        return jnp.concatenate([-standard, self.whiten(self.data.y) - fitted])
