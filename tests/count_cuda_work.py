"""Counts what a step of charges3d asks of a GPU, on the emulated one.

python tests/count_cuda_work.py
"""

import gpu_pnp as pnp
from emulation.standin import emulated_gpu
from gpu_pnp.cli.console import print_table
from gpu_pnp.tools.workloads import workload_case

KINDS = ("kernel", "FFT", "launch", "synchronisation", "allocation")

if __name__ == "__main__":
    rows = [["preconditioner", "iterations", *KINDS, "most values read back"]]
    for name in ("jacobi", "spectral", "multigrid"):
        with emulated_gpu() as gpu:
            case = workload_case("charges3d", 40).updated({"solver.preconditioner": name})
            sim = pnp.Simulation(case, "cuda")
            sim.step()
            sim.step()
            gpu.reset()
            sim.step()
            rows.append([name, sim.iterations, *(gpu.counts[k] for k in KINDS), max(gpu.transfers)])
    print_table(rows)
