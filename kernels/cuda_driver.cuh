// Runs a kernel on a CUDA grid. A thread keeps one place in the plane and walks through adjacent
// planes, so loads coalesce, most index arithmetic is done once, and a stencil's neighbours are
// still in cache. Each block writes its own partial totals and `finish_totals` adds them in a fixed
// order: there are no atomics and no races between blocks, and results repeat bit for bit.

constexpr int kBlockThreads = 256;
constexpr int kWarpThreads = 32;
constexpr int kStageThreads = 512;
constexpr int kLinesPerThread = 1, kRowsAhead = 4;
constexpr int kTileRows = 8, kTileColumns = 4, kTileSpread = kWarpThreads;

PNP_INLINE double exponential(double x) { return exp(x); }
PNP_INLINE float exponential(float x) { return expf(x); }
PNP_INLINE double logarithm(double x) { return log(x); }
PNP_INLINE float logarithm(float x) { return logf(x); }
PNP_INLINE double square_root(double x) { return sqrt(x); }
PNP_INLINE float square_root(float x) { return sqrtf(x); }
// In float32 these are one instruction, and good to two units in the last place.
PNP_INLINE float inverse_root(float x) { return rsqrtf(x); }
PNP_INLINE float quick_quotient(float a, float b) { return __fdividef(a, b); }
PNP_INLINE double quick_quotient(double a, double b) { return a / b; }

// For a normal number of moderate size, and good to about one unit in the last place.
PNP_INLINE double moderate_reciprocal(double x) {
#ifdef __CUDA_ARCH__
  double guess;
  asm("rcp.approx.ftz.f64 %0, %1;" : "=d"(guess) : "d"(x));
  const double error = fma(-x, guess, 1.0);
  guess = fma(guess, fma(error, error, error), guess);
  return fma(guess, fma(-x, guess, 1.0), guess);
#else
  return 1 / x;
#endif
}
PNP_INLINE float moderate_reciprocal(float x) { return quick_quotient(1.0f, x); }

// A plain conversion takes a second instruction, to flush what is subnormal.
PNP_INLINE double widened(real x) {
  double wide = x;
#ifdef __CUDA_ARCH__
  if constexpr (sizeof(real) == 4) asm("cvt.f64.f32 %0, %1;" : "=d"(wide) : "f"(float(x)));
#endif
  return wide;
}

template <typename To, typename From>
PNP_INLINE void copy_bits(To& to, const From& from) { memcpy(&to, &from, sizeof to); }

PNP_INLINE double merge(double a, double b, bool is_sum) { return is_sum ? a + b : larger(a, b); }

// Every thread of a warp calls this with the block's values; the result is valid in its first lane.
PNP_INLINE double merge_block(const double* values, bool is_sum) {
  const int lane = threadIdx.x % kWarpThreads;
  double value = values[lane];
  PNP_UNROLL for (int n = kWarpThreads; n < kBlockThreads; n += kWarpThreads)
    value = merge(value, values[n + lane], is_sum);
  PNP_UNROLL for (int offset = kWarpThreads / 2; offset > 0; offset /= 2)
    value = merge(value, __shfl_down_sync(0xffffffffu, value, offset), is_sum);
  return value;
}

// Below 2^31, a product and a shift do for a division.
struct Divisor {
  Index value, factor, shift;
  PNP_INLINE int into(int n) const { return int(1ull * unsigned(n) * unsigned(factor) >> int(shift)); }
  PNP_INLINE Index into(Index n) const { return n / value; }
};

// Hides where an offset came from. The optimiser would otherwise keep a running address, or a wide
// offset, for every load of a loop, at two registers and two additions each.
template <typename Value>
PNP_INLINE Value opaque(Value offset) {
#ifdef __CUDA_ARCH__
  if constexpr (sizeof(Value) == 4) asm volatile("" : "+r"(offset));
  else asm volatile("" : "+l"(offset));
#endif
  return offset;
}

PNP_INLINE Offset stride(const Box& box, int axis) {
  return (axis < 1 ? Offset(box.stored(1)) : 1) * (axis < 2 ? Offset(box.stored(2)) : 1);
}

PNP_INLINE Offset offset_of(const Box& box, Offset i, Offset j, Offset k) {
  return (i + Offset(box.ghosts[0])) * stride(box, 0) + (j + Offset(box.ghosts[1])) * stride(box, 1) +
         k + Offset(box.ghosts[2]);
}

// Neighbours are steps from the cell's own offset `at`, so each costs one instruction to address.
PNP_INLINE Cell cell_at(const Box& box, Offset at, Offset i, Offset j, Offset k) {
  Cell cell{{{opaque(at), 0}, i, j, k}};
  PNP_AXES(axis) {
    const Offset place = axis == 0 ? i : axis == 1 ? j : k, step = stride(box, axis);
    const Offset around = Offset(box.ghosts[axis]) ? -step : box.last(axis) * step;
    cell.low[axis] = {cell.row, opaque(place == 0 ? around : -step)};
    cell.high[axis] = {cell.row, opaque(place == box.last(axis) ? -around : step)};
    cell.linked[axis] = box.linked(axis, place);
  }
  return cell;
}

// How threads are laid over a box; `Walk` in backends/cuda/shapes.py. They fill a plane row by row,
// or tile by tile, and then do the same for the next `planes` planes.
struct Walk {
  Divisor threads_a_plane, across;  // the tiles or the cells in a row
  Index is_tiled, planes;
};

// Whether the solve that this launch belongs to has already converged.
PNP_INLINE bool is_shut(const double* gate) { return gate != nullptr && *gate != 0; }

template <typename Kernel>
PNP_INLINE void run_grid(const Box& box, const Kernel& kernel, const Walk& walk, double* partials,
                         const double* gate) {
  if (is_shut(gate) || kernel.idle()) return;
  constexpr int count = Kernel::sums + Kernel::peaks;
  double mine[count + 1];
  PNP_UNROLL for (int n = 0; n < count; ++n) mine[n] = n < Kernel::sums ? 0.0 : kLowest;

  const Offset thread = Offset(blockIdx.x) * kBlockThreads + Offset(threadIdx.x);
  const Offset slab = walk.threads_a_plane.into(thread);
  const Offset place = thread - slab * Offset(walk.threads_a_plane.value);
  const bool is_tiled = Kernel::neighbours && Offset(walk.is_tiled);
  const Offset unit = is_tiled ? place / kBlockThreads : place;
  Offset j = walk.across.into(unit), k = unit - j * Offset(walk.across.value);
  if (is_tiled) {
    j = j * (kBlockThreads / kWarpThreads) + Offset(threadIdx.x / kWarpThreads);
    k = k * kWarpThreads + Offset(threadIdx.x % kWarpThreads);
  }
  const Offset first = slab * Offset(walk.planes);
  const bool is_inside = first <= box.last(0) && j <= box.last(1) && k <= box.last(2);
  const Offset stop = is_inside ? smaller(first + Offset(walk.planes), box.last(0) + 1) : 0;
  Offset at = is_inside ? offset_of(box, first, j, k) : 0;

  PNP_ROLLED for (Offset i = first; i < stop; i = opaque(i + 1), at += stride(box, 0)) {
    Totals totals;
    kernel(cell_at(box, at, i, j, k), totals);
    PNP_UNROLL for (int n = 0; n < Kernel::sums; ++n) mine[n] += totals.sum[n];
    PNP_UNROLL for (int n = 0; n < Kernel::peaks; ++n)
      mine[Kernel::sums + n] = larger(totals.peak[n], mine[Kernel::sums + n]);
  }

  if constexpr (count > 0) {
    if (partials == nullptr) return;
    __shared__ double gathered[count][kBlockThreads];
    PNP_UNROLL for (int n = 0; n < count; ++n) gathered[n][threadIdx.x] = mine[n];
    __syncthreads();
    const int total = threadIdx.x / kWarpThreads;  // a warp for each
    if (total >= count) return;
    const bool is_sum = Kernel::peaks == 0 || (Kernel::sums > 0 && total < Kernel::sums);
    const double merged = merge_block(gathered[total], is_sum);
    if (threadIdx.x % kWarpThreads == 0) partials[total * Index(gridDim.x) + blockIdx.x] = merged;
  }
}

// One block per total.
extern "C" __global__ void __launch_bounds__(kBlockThreads)
    finish_totals(const double* partials, Index blocks, Index sums, double* totals) {
  __shared__ double gathered[kBlockThreads];
  const bool is_sum = blockIdx.x < sums;
  double value = is_sum ? 0.0 : kLowest;
  for (Index block = threadIdx.x; block < blocks; block += kBlockThreads)
    value = merge(value, partials[blockIdx.x * blocks + block], is_sum);
  gathered[threadIdx.x] = value;
  __syncthreads();
  if (threadIdx.x >= kWarpThreads) return;
  value = merge_block(gathered, is_sum);
  if (threadIdx.x == 0) totals[blockIdx.x] = value;
}

#define PNP_ENTRY(Kernel)                                                                    \
  extern "C" __global__ void __launch_bounds__(kBlockThreads, Kernel::fewest_blocks)         \
      run_##Kernel(const Box box, const Kernel kernel, const Walk walk, double* partials,    \
                   const double* gate) {                                                     \
    run_grid(box, kernel, walk, partials, gate);                                             \
  }

// ---- Launches too small to be worth one each are stages of a single block, between barriers.

struct StageHeading {
  Index kind, words;  // its place among the module's PNP_STAGES, and the size of its arguments
  Box box;
};

// A plain copy would load byte by byte.
template <typename Item>
PNP_INLINE Item read_words(const Index* from) {
  Index words[sizeof(Item) / sizeof(Index)];
  PNP_UNROLL for (int n = 0; n < int(sizeof words / sizeof(Index)); ++n) words[n] = from[n];
  Item item;
  copy_bits(item, words);
  return item;
}

template <typename Kernel>
PNP_INLINE void run_stage(const Box& box, const Index* arguments) {
  const Kernel kernel = read_words<Kernel>(arguments);
  const Offset rows = Offset(box.cells[1]), columns = Offset(box.cells[2]);
  PNP_ROLLED for (Offset n = threadIdx.x; n < box.cells[0] * rows * columns; n += kStageThreads) {
    const Offset line = n / columns, i = line / rows;
    const Offset j = line - i * rows, k = n - line * columns;
    Totals unused;
    kernel(cell_at(box, offset_of(box, i, j, k), i, j, k), unused);
  }
}

template <typename... Kernels>
PNP_INLINE void run_in_turn(const Index* program, Index stages) {
  for (; stages > 0; --stages) {
    const StageHeading heading = read_words<StageHeading>(program);
    program += sizeof heading / sizeof(Index);
    Index kind = 0;
    ((kind++ == heading.kind ? run_stage<Kernels>(heading.box, program) : void()), ...);
    program += heading.words;
    __syncthreads();
  }
}

#define PNP_STAGES(...)                                                   \
  extern "C" __global__ void __launch_bounds__(kStageThreads, 1)          \
      run_stages(const Index* program, Index stages, const double* gate) { \
    if (!is_shut(gate)) run_in_turn<__VA_ARGS__>(program, stages);        \
  }
