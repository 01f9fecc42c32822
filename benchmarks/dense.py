"""The paper's equations as written, on one matrix for all participants: slow, and the reference."""

import numpy as np
from scipy.linalg import block_diag


def dense_posterior(data, prior, hyperparameters):
    """Return the joint posterior mean and covariance of every participant's weights."""
    noise, random_effects = hyperparameters
    mean, covariance = _joint_prior(len(data.counts), prior, random_effects)
    precision = np.linalg.inv(covariance)
    posterior_covariance = np.linalg.inv(precision + block_diag(*data.gram) / noise)
    shift = precision @ mean + data.moment.ravel() / noise
    return posterior_covariance @ shift, posterior_covariance


def dense_deviance(histories, prior, hyperparameters):
    """Return −2 × the log density of all rewards, which are jointly Gaussian.

    `histories` has each participant's features and rewards.
    """
    noise, random_effects = hyperparameters
    mean, covariance = _joint_prior(len(histories), prior, random_effects)
    design = block_diag(*(features for features, _ in histories))
    residual = np.concatenate([rewards for _, rewards in histories]) - design @ mean
    reward_covariance = design @ covariance @ design.T + noise * np.eye(len(residual))
    _, log_determinant = np.linalg.slogdet(2 * np.pi * reward_covariance)
    return log_determinant + residual @ np.linalg.solve(reward_covariance, residual)


def _joint_prior(participants, prior, random_effects):
    """Return the prior mean and covariance of so many participants' weights, stacked."""
    individual = np.kron(np.eye(participants), random_effects)
    shared = np.kron(np.ones((participants, participants)), prior.covariance)
    return np.tile(prior.mean, participants), individual + shared
