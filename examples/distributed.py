"""Solve a regression whose rows are spread over ranks, with one all_reduce.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

import torchsketch as ts

ROWS, COLUMNS = 50_000, 20  # on each rank

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])  # NCCL needs a GPU for each rank
device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if on_gpus else torch.device("cpu")
if on_gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if on_gpus else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(rank)
truth = torch.linspace(-1, 1, COLUMNS, device=device)
A = torch.randn(ROWS, COLUMNS, device=device)
b = A @ truth + 0.1 * torch.randn(ROWS, device=device)

solver = ts.linalg.StreamingLstsq(ranks * ROWS, COLUMNS, eps=0.01, seed=0, device=device)  # one seed on all ranks
solution = solver.add_rows(A, b, rank * ROWS).all_reduce().solve().solution

if rank == 0:
    print(f"{ranks} ranks over {dist.get_backend()} each sent {solver.sums.numel():,} of their {A.numel():,} numbers")
    print(f"The coefficients are within {(solution - truth).abs().max():.4f} of the truth")
dist.destroy_process_group()
