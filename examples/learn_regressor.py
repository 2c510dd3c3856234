"""A network learns what price and temperature do to sales, through the filter's likelihood.

The sales are simulated. Each item has its own drifting level, which the filter follows, and all
share one nonlinear effect, which the network must find.
"""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import gputensor as gt

ITEMS, HELD_OUT, DAYS = 640, 128, 30


def simulate() -> tuple[Tensor, Tensor]:
    """Sales [item, day], and features [item, day, 2]."""
    features = torch.rand(ITEMS, DAYS, 2) * 2 - 1
    price, temperature = features.unbind(2)
    effect = 1.2 * (price < -0.4) - 1.5 * temperature.square()
    level = 2 + 0.5 * torch.randn(ITEMS, 1) + 0.05 * torch.randn(ITEMS, DAYS).cumsum(1)
    return torch.poisson((level + effect).exp()), features


class Demand(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))
        self.filter = gt.DGLMLayer(gt.PoissonDGLM(discount=0.95), regressors=1)

    def forward(self, sales: Tensor, features: Tensor) -> Tensor:
        """The mean log-likelihood, without the first days, which only place the prior."""
        return self.filter(sales, self.network(features))[:, 3:].nanmean()


def train(epochs: int = 5) -> tuple[float, float]:
    """The log-likelihood of the held-out items, before and after."""
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    sales, features = (one.to(device) for one in simulate())
    held_out = sales[:HELD_OUT], features[:HELD_OUT]
    batches = DataLoader(TensorDataset(sales[HELD_OUT:], features[HELD_OUT:]), 64, shuffle=True)
    model = Demand().to(device)
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    before = model(*held_out).item()
    for _ in range(epochs):
        for batch in batches:
            optimiser.zero_grad()
            (-model(*batch)).backward()
            optimiser.step()
    return before, model(*held_out).item()


if __name__ == "__main__":
    print("held-out log-likelihood: {:.3f} before, {:.3f} after".format(*train()))
