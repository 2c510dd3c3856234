"""Factorisations of many matrices, where torch's own do not take a large batch well on CUDA."""

import torch
from torch import Tensor

# cuSOLVER refuses a batch of about twice so many.
_MATRICES_AT_ONCE = 2**14


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for a batch of any size."""
    batches = matrices.reshape(matrices.shape[:-2].numel(), *matrices.shape[-2:])
    values, vectors = zip(*map(torch.linalg.eigh, batches.split(_MATRICES_AT_ONCE)), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(
        matrices.shape
    )


def qr_factor(matrices: Tensor) -> Tensor:
    """R of the QR factorisation of tall matrices [..., row, column] of full rank.

    On CUDA, torch factorises matrices of over 256 rows one by one. There, each of Householder's
    reflections is made for the whole batch at once, with LAPACK's choice of sign.
    """
    if matrices.device.type != "cuda":
        return torch.linalg.qr(matrices, mode="r").R
    work, columns = matrices.clone(), matrices.shape[-1]
    for column in range(columns):
        rest = work[..., column:, column:]
        normal = rest[..., :1].clone()
        length = torch.linalg.vector_norm(normal, dim=-2, keepdim=True)
        normal[..., :1, :] += length.copysign(normal[..., :1, :])
        normal /= torch.linalg.vector_norm(normal, dim=-2, keepdim=True)
        rest.addcmul_(normal, normal.mT @ rest, value=-2)
    return work[..., :columns, :].triu()
