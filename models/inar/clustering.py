"""From dissimilarities to points in a plane, and from those to labels."""

import torch
from scipy.cluster import hierarchy
from torch import Tensor

from gputensor.kernels.random.tallies import repeatable


def scale_to_plane(dissimilarity: Tensor) -> Tensor:
    """[time, 2], by classical multidimensional scaling."""
    squares = dissimilarity.double().square()
    products = (squares.mean(0) + squares.mean(1, keepdim=True) - squares.mean() - squares) / 2
    values, vectors = torch.linalg.eigh(products)
    points = (vectors[:, -2:] * values[-2:].clamp(min=0).sqrt()).flip(1)
    return torch.nn.functional.pad(points, (0, 2 - points.shape[1]))


def cut_dendrogram(points: Tensor, rates: Tensor, clusters: int) -> Tensor:
    """[time]: at most so many labels by Ward's method, from 0 in the order of their mean rates."""
    if len(points) == 1:
        return torch.zeros_like(rates).long()
    tree = hierarchy.linkage(points.cpu().numpy(), "ward")
    cut = torch.as_tensor(hierarchy.fcluster(tree, clusters, "maxclust"), device=rates.device)
    labels = cut.unique(return_inverse=True)[1]
    return (repeatable.bincount(labels, rates) / labels.bincount()).argsort().argsort()[labels]
