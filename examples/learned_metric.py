"""Learns which sensors to trust, by differentiating through an SDP. Writes learning.png.

Each problem estimates an angle from six noisy readings of (cos, sin), by a semidefinite relaxation
of weighted least squares. The sensors' noise levels are unknown. Gradient descent on the estimation
error finds weights close to the optimal ones, which are the inverse variances.
"""

import cvxpy as cp
import numpy as np
import torch
from matplotlib import pyplot

from gpusdp.cvxpy import Layer

BATCH, STEPS = 256, 60
NOISE = torch.tensor([0.05, 0.1, 0.2, 0.4, 0.8, 1.0])
torch.manual_seed(0)

# X is the relaxation of v v', where v = (cos, sin, 1).
Q, X = cp.Parameter((3, 3), symmetric=True), cp.Variable((3, 3), PSD=True)
model = cp.Problem(cp.Minimize(cp.trace(Q @ X)), [X[0, 0] + X[1, 1] == 1, X[2, 2] == 1])
layer = Layer(model, [Q], [X])


def loss_of(weights):
    """Returns the mean squared error of the estimates on a new random batch."""
    angles = 2 * np.pi * torch.rand(BATCH, 1)
    truth = torch.cat([angles.cos(), angles.sin()], dim=1)
    readings = truth[:, None] + NOISE[:, None] * torch.randn(BATCH, len(NOISE), 2)
    residuals = torch.cat([torch.eye(2).expand(BATCH, len(NOISE), 2, 2), -readings[..., None]], -1)
    (solution,) = layer((weights[:, None, None] * (residuals.mT @ residuals)).sum(dim=1))
    return (solution[:, :2, 2] - truth).square().sum(dim=1).mean()


scores, losses = torch.zeros(len(NOISE), requires_grad=True), []
optimiser = torch.optim.Adam([scores], lr=0.15)
for _ in range(STEPS):
    optimiser.zero_grad()
    loss = loss_of(scores.softmax(dim=0))
    loss.log().backward()
    optimiser.step()
    losses.append(loss.item())

best = 1 / (NOISE**-2).sum().item()
print("learned weights:", scores.softmax(dim=0).detach().numpy().round(3))
print("optimal weights:", (NOISE**-2 * best).numpy().round(3))
assert np.mean(losses[-10:]) < 1.3 * best < 0.1 * losses[0]

figure, ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogy(losses, label="learned weights")
ax.axhline(best, color="gray", linestyle="--", label="inverse variances")
ax.set(xlabel="step", ylabel="mean squared error")
ax.legend()
figure.savefig("learning.png", dpi=90)
