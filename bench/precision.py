"""How far float32 strays from float64 on charges3d.

python -m bench.precision
"""

import gpu_pnp as pnp
from gpu_pnp.tools.workloads import workload_case

if __name__ == "__main__":
    case = workload_case("charges3d", 128).updated({"time.end": 0.03125})
    double, single = (pnp.run(case.updated({"solver.dtype": t})) for t in ("float64", "float32"))
    gap = abs(single.concentration / double.concentration - 1).max()
    print(f"largest relative difference in c after {single.sizes['step'] - 1} steps: {gap:.1e}")
    for name, result in (("float64", double), ("float32", single)):
        print(f"{name} mass drift: {abs(result.mass / result.mass[0] - 1).max():.1e}")
