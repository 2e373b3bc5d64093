"""What a user would write for a state that is an array: Adams's scheme, and Talbot's contour."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.sparse.linalg import splu

from .plane_baselines import talbot_points


def adams_weights(order, steps, grading):
    """Return the predictor's and the corrector's, as [level after 0, level]."""
    t = np.linspace(0, 1, steps + 1) ** grading
    lag = np.maximum(t[1:, None] - t, 0)
    once, twice = (lag ** (order + k) / math.gamma(order + k + 1) for k in (0, 1))
    of_constant, mean = -np.diff(once), -np.diff(twice) / np.diff(t)
    corrector = np.pad(once[:, :-1] - mean, ((0, 0), (0, 1)))
    corrector += np.pad(mean - once[:, 1:], ((0, 0), (1, 0)))
    return np.pad(of_constant, ((0, 0), (0, 1))), corrector


def adams(rate, initial, order, steps, grading, block=16):
    """Return u at t = 1, by Diethelm, Ford and Freed's predictor and corrector.

    The history before each `block` of steps is one matrix product, which is several times faster
    than a sum at every step.
    """
    weights = np.stack(adams_weights(order, steps, grading), 1)
    first, history = initial.ravel(), [rate(initial).reshape(1, -1)]

    def flat_rate(u):
        return rate(u.reshape(initial.shape)).ravel()

    def step(recent, inputs):
        k, near, past = inputs
        predicted, known = past + near @ recent
        u = known + near[1, k] * flat_rate(predicted)
        return recent.at[k].set(flat_rate(u)), u

    for start in range(0, steps, block):
        own = weights[start : start + block]
        far, near = own[..., : start + 1], own[..., start + 1 : start + 1 + len(own)]
        inputs = np.arange(len(own)), near, first + far @ jnp.concatenate(history)
        recent, us = lax.scan(step, jnp.zeros((len(own), len(first))), inputs)
        history.append(recent)
    return us[-1].reshape(initial.shape)


def talbot(order, mass, stiffness, initial, points):
    """Return u at t = 1."""
    load, total = (mass @ initial).astype(complex), 0
    for z, weight in zip(*talbot_points(points), strict=True):
        shifted = (z**order * mass + stiffness).tocsc()
        total += weight * z ** (order - 1) * splu(shifted, permc_spec="MMD_AT_PLUS_A").solve(load)
    return total.real
