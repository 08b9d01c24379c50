"""A fit in rounds: linearise, choose the smoothing and dispersion, then let optax descend.

The linearised model also gives the curvature that makes the descent quick, the test of
convergence, and the covariance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from jaxins.calibration.likelihood import Matrix, Objective, Problem, descend, linearise
from jaxins.calibration.parameters import Vector
from jaxins.calibration.scatter import dispersion_of

_STEPS_PER_ROUND = 100
_CHOOSING_ROUNDS = 10
_HALVINGS = 6
_SETTLED = 0.05  # Below this squared distance in standard errors, the smoothing is left alone.
_CONVERGED = 1e-5
_STRENGTHS = 1e-2, 1e9
_RIDGE = 1e-4  # Keeps a parameter at its start where the data say nothing at all.


class Settings(NamedTuple):
    optimiser: optax.GradientTransformation
    smoothing: float | None
    most_steps: int
    counted: bool
    progress: Callable[[int, float], None] | None


class Freedom(NamedTuple):
    """The directions in which the vector may move, as columns, and each curve's roughness."""

    directions: np.ndarray
    roughness: tuple[np.ndarray, ...]


class Linear:
    """The model at one vector, with its first derivatives."""

    def __init__(self, problem: Problem, vector: Vector, freedom: Freedom):
        self.problem, found = linearise(problem, vector, freedom.directions.any(axis=1))
        self.vector, (self.hazards, slopes, self.values, self.value_slopes) = vector, found
        exposure = problem.cohorts.exposure
        seen = (exposure > 0) & ((self.hazards != 0) | (problem.cohorts.events > 0))
        self.kinds = np.nonzero(seen)[2]
        self.events, self.expected = problem.cohorts.events[seen], (exposure * self.hazards)[seen]
        self.weights = problem.cohorts.weights[seen]
        with np.errstate(all="ignore"):
            slopes = slopes[seen] / self.hazards[seen][:, None]
            self.sound = bool(np.all(self.expected > 0) and np.isfinite(slopes).all())
            by_kind = [slopes * (self.weights * (self.kinds == k))[:, None] for k in range(2)]
            self.information = np.stack([(x.T * self.expected) @ slopes for x in by_kind])
            self.scores = np.stack([(self.expected - self.events) @ x for x in by_kind])

    def deviances(self, weighted: bool = False) -> np.ndarray:
        return np.bincount(
            self.kinds, unit_deviance(self.events, self.expected) * self.weights**weighted, 2
        )

    def counts(self, kind: int, weighted: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The actual and the expected deaths, or lapses."""
        own, weights = self.kinds == kind, self.weights**weighted
        return (self.events * weights)[own], (self.expected * weights)[own]

    def least_dispersion(self, counted: bool) -> float:
        """Whole counts scatter at least as Poisson's law says. Smoothed figures need not."""
        return 1.0 if counted and np.all(self.events % 1 == 0) else 1e-6


def unit_deviance(events: np.ndarray, expected: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        excess = expected / events - 1
        return 2 * np.where(events > 0, events * (excess - np.log1p(excess)), expected)


@dataclasses.dataclass(frozen=True)
class Estimate:
    linear: Linear
    objective: Objective
    freedom: Freedom
    strengths: np.ndarray
    failure: str | None = None
    steps: int = 0

    @property
    def vector(self) -> Vector:
        return self.linear.vector

    def loss_and_gradient(self) -> tuple[float, Vector]:
        dispersion, roughness, ridge, centre = self.objective
        rough, away = roughness @ self.vector, self.vector - centre
        loss = (
            self.linear.deviances(weighted=True) @ (1 / dispersion)
            + rough @ rough
            + ridge @ away**2
        )
        gradient = (1 / dispersion) @ self.linear.scores + rough @ roughness + ridge * away
        return loss / 2, gradient

    def curvature(self, dispersion: np.ndarray | None = None) -> Matrix:
        own, roughness, ridge, _ = self.objective
        weights = 1 / (own if dispersion is None else dispersion)
        data = np.tensordot(weights, self.linear.information, 1)
        return data + roughness.T @ roughness + np.diag(ridge)

    def covariance(self, dispersion: np.ndarray | None = None) -> Matrix:
        """It counts smoothing as a prior, so intervals allow for the bias that smoothing brings."""
        axes = round_axes(self.curvature(dispersion), self.freedom.directions)
        return axes @ axes.T

    def freedom_used(self) -> np.ndarray:
        """The effective number of parameters that deaths and that lapses pay for."""
        spent = np.einsum("ij,kij->k", self.covariance(), self.linear.information)
        return spent / self.objective.dispersion


def round_axes(curvature: Matrix, directions: np.ndarray) -> Matrix:
    """Axes within these directions along which the curvature is 1, padded to a square."""
    reduced = directions.T @ curvature @ directions
    scale = np.diag(reduced) ** -0.5
    sizes, axes = np.linalg.eigh(reduced * scale * scale[:, None])
    axes = directions @ (scale[:, None] * axes / np.sqrt(np.maximum(sizes, 1e-15)))
    return np.pad(axes, ((0, 0), (0, len(axes) - axes.shape[1])))


@threadpool_limits.wrap(1, "blas")  # The matrices are small, and idle BLAS threads spin.
def estimate(
    problem: Problem,
    vector: Vector,
    freedom: Freedom,
    settings: Settings,
    like: Estimate | None = None,
) -> Estimate:
    """Fit from a starting vector, if asked with the smoothing and dispersion of another fit.

    A fit that does not converge has a `failure`.
    """
    strength = 100.0 if settings.smoothing is None else settings.smoothing
    strengths = np.full(len(freedom.roughness), strength)
    ridge = np.full(len(vector), _RIDGE)
    objective = Objective(np.ones(2), _stacked(freedom, strengths), ridge, vector)
    if like is not None:
        objective, strengths = like.objective._replace(centre=vector), like.strengths
    now = Estimate(Linear(problem, vector, freedom), objective, freedom, strengths)
    choosing = like is None
    for number in range(settings.most_steps + 1):
        if not now.linear.sound:
            reason = "the model gives a zero, negative or undefined rate where there is exposure"
            return dataclasses.replace(now, failure=reason)
        if choosing and number:
            now = _retuned(now, settings, 1.0 if number < 4 else 0.5)
        loss, gradient = now.loss_and_gradient()
        bending = _bending(problem, now)
        axes = round_axes(now.curvature() + np.diag(bending), freedom.directions)
        distance = np.sum((gradient @ axes) ** 2)
        if settings.progress is not None:
            settings.progress(now.steps, float(now.linear.deviances().sum()))
        if distance < _CONVERGED:
            if number:
                return now
            continue
        choosing &= not number or (distance > _SETTLED and number < _CHOOSING_ROUNDS)
        short = f"about {np.sqrt(distance):.2g} standard errors short of the best fit"
        if now.steps >= settings.most_steps:
            reason = f"it ran out of its {now.steps:,} steps {short}; allow more"
            return dataclasses.replace(now, failure=reason)
        budget = np.asarray(min(_STEPS_PER_ROUND, settings.most_steps - now.steps))
        start = now.vector, np.asarray(loss), gradient
        moved, lower, steps = jax.device_get(
            descend(now.linear.problem, now.objective, settings.optimiser, start, axes, budget)
        )
        # The descent saw health's parameters only to first order, so it may have gone too far.
        for _ in range(_HALVINGS if lower < loss else 0):
            linear = Linear(problem, moved, freedom)
            trial = dataclasses.replace(now, linear=linear, steps=now.steps + int(steps))
            if linear.sound and trial.loss_and_gradient()[0] < loss:
                now = trial
                break
            moved = (now.vector + moved) / 2
        else:
            # So near the optimum, rounding can hide what is left of the descent.
            reason = f"the optimiser could not lower the loss, {short}; try a smaller step"
            return dataclasses.replace(now, failure=reason if distance > 1e-3 else None)
    return dataclasses.replace(now, failure="it ran out of steps; allow more")


def _stacked(freedom: Freedom, strengths: np.ndarray) -> Matrix:
    """All the curves' weighted roughness as one square matrix, so that its shape never changes."""
    size = len(freedom.directions)
    rows = [np.sqrt(s) * matrix for s, matrix in zip(strengths, freedom.roughness, strict=True)]
    return np.vstack([*rows, np.zeros((size, size))])[:size]


def _bending(problem: Problem, now: Estimate) -> Vector:
    """The curvature that a scale adds where the data push a parameter against its bound."""
    bends = np.zeros(len(now.vector))
    for part in problem.parameters.parts:
        if part.scale == "falling":
            bends[part.span][1:] = (1 - np.tanh(now.vector[part.span][1:] / 2)) / 2
        elif part.scale != "plain" and not part.shape:
            bends[part.span] = 1.0
    return bends * np.maximum((1 / now.objective.dispersion) @ now.linear.scores, 0.0)


def _retuned(now: Estimate, settings: Settings, stride: float) -> Estimate:
    """Maximise the linearised marginal likelihood in the strengths, by Fellner and Schall's rule.

    A `stride` below 1 goes part of the way, which stops the rounds from swinging to and fro.
    """
    before = now.strengths
    scatter = [
        dispersion_of(*now.linear.counts(k, True), n) for k, n in enumerate(now.freedom_used())
    ]
    dispersion = np.maximum(scatter, now.linear.least_dispersion(settings.counted))
    now = dataclasses.replace(now, objective=now.objective._replace(dispersion=dispersion))
    for _ in range(20 if settings.smoothing is None and now.freedom.roughness else 0):
        covariance = now.covariance()
        best = now.vector - covariance @ now.loss_and_gradient()[1]
        strengths = np.clip(
            [
                (len(matrix) - strength * np.sum(matrix @ covariance * matrix))
                / (np.sum((matrix @ best) ** 2) + 1e-30)
                for matrix, strength in zip(now.freedom.roughness, now.strengths, strict=True)
            ],
            *_STRENGTHS,
        )
        now = _with_strengths(now, strengths)
    return _with_strengths(now, before ** (1 - stride) * now.strengths**stride)


def _with_strengths(now: Estimate, strengths: np.ndarray) -> Estimate:
    objective = now.objective._replace(roughness=_stacked(now.freedom, strengths))
    return dataclasses.replace(now, objective=objective, strengths=strengths)
