// Runs a kernel on the host: OpenMP threads share out pieces of rows, and each piece is one
// vectorised loop. The split is static, so results repeat bit for bit at a given thread count.

#ifdef _OPENMP
#include <omp.h>
#endif

// glibc has vector forms of these, but its header only declares them under -ffast-math.
#ifdef PNP_VECTOR_MATH
#define PNP_MATH __attribute__((const, simd("notinbranch")))
#else
#define PNP_MATH
#endif
extern "C" {
PNP_MATH double exp(double) noexcept;
PNP_MATH float expf(float) noexcept;
PNP_MATH double log(double) noexcept;
PNP_MATH float logf(float) noexcept;
}
PNP_INLINE double exponential(double x) { return exp(x); }
PNP_INLINE float exponential(float x) { return expf(x); }
PNP_INLINE double logarithm(double x) { return log(x); }
PNP_INLINE float logarithm(float x) { return logf(x); }
PNP_INLINE double square_root(double x) { return __builtin_sqrt(x); }
PNP_INLINE float square_root(float x) { return __builtin_sqrtf(x); }
PNP_INLINE float inverse_root(float x) { return 1 / __builtin_sqrtf(x); }
template <typename T>
PNP_INLINE T quick_quotient(T a, T b) { return a / b; }
PNP_INLINE double widened(real x) { return x; }
PNP_INLINE real moderate_reciprocal(real x) { return 1 / x; }

template <typename To, typename From>
PNP_INLINE void copy_bits(To& to, const From& from) { __builtin_memcpy(&to, &from, sizeof to); }

// No kernel reads what another cell of the same launch writes.
#ifdef __clang__
#define PNP_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define PNP_INDEPENDENT _Pragma("GCC ivdep")
#endif

constexpr int kLinesPerThread = 256, kRowsAhead = 1;
constexpr int kTileRows = 1, kTileColumns = 256, kTileSpread = 1;
constexpr Index kPieceCells = 512;
constexpr Index kPiecesPerFlush = 32;
constexpr Index kBandBytes = 16384, kFewestBandRows = 8;
constexpr Index kFewestCellsToThread = 8192;
constexpr int kMostThreads = 256;

PNP_INLINE Site site_at(const Box& box, Index i, Index j, Index k) {
  return Site{{box.row(i, j), box.column(k)}, i, j, k};
}

// A cell with its neighbours in other rows. Those within its own are set by `slide`.
PNP_INLINE Cell row_of(const Box& box, Index i, Index j) {
  return Cell{site_at(box, i, j, 0),
              {{box.row(box.below(0, i), j)}, {box.row(i, box.below(1, j))}, {}},
              {{box.row(box.above(0, i), j)}, {box.row(i, box.above(1, j))}, {}},
              {box.linked(0, i), box.linked(1, j), 1}};
}

// Totals are gathered per column, which keeps reductions out of the vector loop and keeps the
// chains of additions short enough for sums to be good to round-off.
template <typename Kernel>
struct Tally {
  static constexpr int count = Kernel::sums + Kernel::peaks;
  alignas(64) double column[count + 1][kPieceCells];
  long double total[count + 1];
  Index width;

  explicit Tally(Index columns) : width(columns) {
    for (int n = 0; n < count; ++n) {
      total[n] = n < Kernel::sums ? 0.0 : kLowest;
      for (Index k = 0; k < width; ++k) column[n][k] = double(total[n]);
    }
  }
  PNP_INLINE void add(Index k, const Totals& totals) {
    PNP_UNROLL for (int n = 0; n < Kernel::sums; ++n) column[n][k] += totals.sum[n];
    PNP_UNROLL for (int n = 0; n < Kernel::peaks; ++n)
      column[Kernel::sums + n][k] = larger(totals.peak[n], column[Kernel::sums + n][k]);
  }
  void flush_sums() {
    for (int n = 0; n < Kernel::sums; ++n) {
      double* values = column[n];
      for (Index left = width; left > 1; left -= left / 2) {
        const Index half = left / 2;
        PNP_INDEPENDENT for (Index k = 0; k < half; ++k) values[k] += values[left - half + k];
      }
      total[n] += values[0];
      for (Index k = 0; k < width; ++k) values[k] = 0;
    }
  }
  void flush_peaks() {
    for (int n = Kernel::sums; n < count; ++n)
      for (Index k = 0; k < width; ++k) total[n] = larger(column[n][k], double(total[n]));
  }
};

template <typename Kernel, typename Where>
PNP_INLINE void visit(const Kernel& kernel, const Where& where, Tally<Kernel>& tally, Index slot) {
  Totals totals;
  kernel(where, totals);
  tally.add(slot, totals);
}

// Of a piece of a row: the slots at which indices wrap and a wall stands, if any do; and the steps
// to the neighbours that are read whether or not they wrap.
struct Ends {
  Word first, last, wall;
  Index back, ahead;
};

// Cell k of that row, in a form that is linear in k.
PNP_INLINE Cell slide(const Box& box, Cell cell, Index k, Word slot, const Ends& ends) {
  const Index column = box.column(k);
  cell.k = k;
  cell.column = column;
  cell.low[0].column = cell.high[0].column = cell.low[1].column = cell.high[1].column = column;
  cell.low[2] = {cell.row, column - ends.back, -Word(slot == ends.first), box.cells[2] - 1};
  cell.high[2] = {cell.row, column + ends.ahead, -Word(slot == ends.last), 0};
  cell.linked[2] = chosen(-Word(slot == ends.wall), 0, 1);
  return cell;
}

template <typename Kernel>
PNP_INLINE bool clears_piece(const Box& box, const Kernel& kernel, Index i, Index j, Index begin, Index end) {
  if (!kernel.is_void(site_at(box, i, j, (begin + end) / 2))) return false;
  Index voids = 0;
  for (Index k = begin; k < end; ++k) voids += kernel.is_void(site_at(box, i, j, k));
  if (voids < end - begin) return false;
  PNP_INDEPENDENT for (Index k = begin; k < end; ++k) kernel.clear(site_at(box, i, j, k));
  return true;
}

template <typename Kernel>
PNP_INLINE void run_piece(const Box& box, const Kernel& kernel, Tally<Kernel>& tally, Index i,
                          Index j, Index begin, Index end) {
  if constexpr (Kernel::has_voids)
    if (clears_piece(box, kernel, i, j, begin, end)) return;
  if constexpr (Kernel::neighbours) {
    const Cell row = row_of(box, i, j);
    const Index length = box.cells[2], stored = box.stored(0) * box.stored(1) * box.stored(2);
    const bool wraps = !box.ghosts[2];
    const Word none = ~Word(0), final = end == length ? Word(end - 1 - begin) : none;
    // Nothing may be read beyond the two ends of a whole field, so each has a turn of its own.
    const bool has_start = wraps && row.row == 0, has_end = wraps && row.row + length == stored;
    for (Index from = begin, to; from < end; from = to) {
      const bool is_start = has_start && from == 0, is_end = has_end && from == length - 1;
      to = is_start || is_end ? from + 1 : smaller(end, length - has_end);
      const Ends ends{wraps && begin == 0 ? 0 : none, wraps ? final : none, box.walled[2] ? final : none,
                      !is_start, !is_end};
      Word slot = Word(from - begin);
      PNP_INDEPENDENT for (Index k = from; k < to; ++k, ++slot)
        visit(kernel, slide(box, row, k, slot, ends), tally, k - begin);
    }
  } else {
    PNP_INDEPENDENT for (Index k = begin; k < end; ++k)
      visit(kernel, site_at(box, i, j, k), tally, k - begin);
  }
}

// One copy serves with and without threads, which saves a quarter of the time to compile.
template <typename Kernel>
__attribute__((noinline)) void run_share(const Box box, const Kernel kernel, int thread, int threads, long double* out) {
  const Index per_row = (box.cells[2] + kPieceCells - 1) / kPieceCells;
  const Index pieces = box.cells[0] * box.cells[1] * per_row;
  const Index first = pieces * thread / threads, stop = pieces * (thread + 1) / threads;
  Tally<Kernel> tally(smaller(box.cells[2], kPieceCells));
  // A stencil takes a band of rows through all its planes, so that the plane behind is still in cache.
  const Index rows = box.cells[1], per_plane = rows * per_row;
  const Index band = Kernel::neighbours ? larger(kBandBytes / Index(box.cells[2] * sizeof(real)), kFewestBandRows) : rows;
  Index visited = 0;
  for (Index top = 0; top < rows; top += band)
    for (Index i = first / per_plane; i * per_plane < stop; ++i)
      for (Index j = top; j < smaller(top + band, rows); ++j) {
        const Index base = i * per_plane + j * per_row;
        for (Index piece = larger(base, first); piece < smaller(base + per_row, stop); ++piece) {
          const Index begin = (piece - base) * kPieceCells;
          run_piece(box, kernel, tally, i, j, begin, smaller(begin + kPieceCells, box.cells[2]));
          if (++visited % kPiecesPerFlush == 0) tally.flush_sums();
        }
      }
  tally.flush_sums();
  tally.flush_peaks();
  for (int n = 0; n < tally.count; ++n) out[n] = tally.total[n];
}

// `weight` is roughly how many cells' worth of work the launch is.
template <typename Kernel>
void run_host(const Box& box, const Kernel& kernel, double* totals, Index most_threads,
              Index weight) {
  if (kernel.idle()) return;
  long double shares[kMostThreads][kMostTotals];
  int team = 1;
#ifdef _OPENMP
  const int wanted = int(smaller(smaller<Index>(most_threads, kMostThreads),
                                 2 * weight / kFewestCellsToThread));
  if (wanted > 1) {
#pragma omp parallel num_threads(wanted)
    {
      const int thread = omp_get_thread_num();
      if (thread == 0) team = omp_get_num_threads();
      run_share(box, kernel, thread, omp_get_num_threads(), shares[thread]);
    }
  } else
#endif
    run_share(box, kernel, 0, 1, shares[0]);

  for (int n = 0; totals != nullptr && n < Kernel::sums + Kernel::peaks; ++n) {
    long double total = shares[0][n];
    for (int thread = 1; thread < team; ++thread)
      total = n < Kernel::sums ? total + shares[thread][n] : larger(total, shares[thread][n]);
    totals[n] = double(total);
  }
}

#define PNP_STAGES(...)
#define PNP_ENTRY(Kernel)                                                                   \
  extern "C" void run_##Kernel(const Box* box, const Kernel* kernel, double* totals,        \
                               Index threads, Index weight) {                               \
    run_host(*box, *kernel, totals, threads, weight);                                       \
  }

// Several launches in one call from Python, which on a small grid costs more than a kernel does.
struct BoundLaunch {
  void (*run)(const void* box, const void* kernel, double* totals, Index threads, Index weight);
  const void *box, *kernel;
  double* totals;
  Index threads, weight;
};
extern "C" void run_in_turn(const BoundLaunch* launches, Index count) {
  for (const BoundLaunch* each = launches; each < launches + count; ++each)
    each->run(each->box, each->kernel, each->totals, each->threads, each->weight);
}
