// Runs a kernel on a CUDA grid. Threads along x walk the contiguous axis, so loads coalesce.
// Each block writes its own partial totals and `finish_totals` adds them in a fixed order:
// there are no atomics and no races between blocks, and results repeat bit for bit.

constexpr int kBlockThreads = 256;
constexpr int kFewestBlocks = 2;  // per multiprocessor; unstated, the compiler spills to fit more
constexpr int kWarpThreads = 32;
constexpr int kLinesPerThread = 1;

PNP_INLINE double exponential(double x) { return exp(x); }
PNP_INLINE float exponential(float x) { return expf(x); }
PNP_INLINE double logarithm(double x) { return log(x); }
PNP_INLINE float logarithm(float x) { return logf(x); }
PNP_INLINE double square_root(double x) { return sqrt(x); }
PNP_INLINE float square_root(float x) { return sqrtf(x); }

PNP_INLINE double merge(double a, double b, bool is_sum) { return is_sum ? a + b : larger(a, b); }

// Every thread of the block calls this; the merged value is valid in thread 0.
PNP_INLINE double merge_block(double value, bool is_sum, double* per_warp) {
  const int thread = threadIdx.y * blockDim.x + threadIdx.x;
  for (int offset = kWarpThreads / 2; offset > 0; offset /= 2)
    value = merge(value, __shfl_down_sync(0xffffffffu, value, offset), is_sum);
  if (thread % kWarpThreads == 0) per_warp[thread / kWarpThreads] = value;
  __syncthreads();
  if (thread == 0)
    for (int warp = 1; warp < kBlockThreads / kWarpThreads; ++warp)
      value = merge(value, per_warp[warp], is_sum);
  return value;
}

// Hides an index from the optimiser. A thread rarely has two cells in one row, yet for sm_100 and
// later each field's row address would be lifted out of that loop, until the registers spill.
PNP_INLINE Index unhoisted(Index index) {
#if __CUDA_ARCH__ >= 1000
  asm volatile("" : "+l"(index));
#endif
  return index;
}

template <typename Kernel>
PNP_INLINE void run_grid(const Box& box, const Kernel& kernel, double* partials) {
  if (kernel.idle()) return;
  constexpr int count = Kernel::sums + Kernel::peaks;
  double mine[count + 1];
  PNP_UNROLL for (int n = 0; n < count; ++n) mine[n] = n < Kernel::sums ? 0.0 : kLowest;

#pragma unroll 1
  for (Index i = blockIdx.z; i < box.cells[0]; i += gridDim.z)
#pragma unroll 1
    for (Index j = Index(blockIdx.y) * blockDim.y + threadIdx.y; j < box.cells[1];
         j += Index(gridDim.y) * blockDim.y)
#pragma unroll 1
      for (Index k = Index(blockIdx.x) * blockDim.x + threadIdx.x; k < box.cells[2];
           k += Index(gridDim.x) * blockDim.x) {
        Totals totals;
        if constexpr (Kernel::neighbours)
          kernel(cell_at(box, unhoisted(i), unhoisted(j), k), totals);
        else
          kernel(site_at(box, i, j, k), totals);
        PNP_UNROLL for (int n = 0; n < Kernel::sums; ++n) mine[n] += totals.sum[n];
        PNP_UNROLL for (int n = 0; n < Kernel::peaks; ++n)
          mine[Kernel::sums + n] = larger(totals.peak[n], mine[Kernel::sums + n]);
      }

  if constexpr (count > 0) {
    if (partials == nullptr) return;
    __shared__ double per_warp[count][kBlockThreads / kWarpThreads];
    const Index blocks = Index(gridDim.x) * gridDim.y * gridDim.z;
    const Index block = (Index(blockIdx.z) * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
    PNP_UNROLL for (int n = 0; n < count; ++n) {
      const double merged = merge_block(mine[n], n < Kernel::sums, per_warp[n]);
      if (threadIdx.x == 0 && threadIdx.y == 0) partials[n * blocks + block] = merged;
    }
  }
}

// One block per total.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    finish_totals(const double* partials, Index blocks, Index sums, double* totals) {
  __shared__ double per_warp[kBlockThreads / kWarpThreads];
  const bool is_sum = blockIdx.x < sums;
  double value = is_sum ? 0.0 : kLowest;
  for (Index block = threadIdx.x; block < blocks; block += kBlockThreads)
    value = merge(value, partials[blockIdx.x * blocks + block], is_sum);
  value = merge_block(value, is_sum, per_warp);
  if (threadIdx.x == 0) totals[blockIdx.x] = value;
}

#define PNP_ENTRY(Kernel)                                                  \
  extern "C" __global__ void __launch_bounds__(kBlockThreads, kFewestBlocks) \
      run_##Kernel(const Box box, const Kernel kernel, double* partials) { \
    run_grid(box, kernel, partials);                                       \
  }
