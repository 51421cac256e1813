// What a kernel is made of.
//
// A kernel is a struct: its members are the arguments and its call operator handles one cell.
// The launcher reads the member types from this source, so declare one member per line.
// `real` is the precision, chosen at compile time with -DPNP_REAL=float or double.

using real = PNP_REAL;
using Index = long long;

#ifdef __CUDACC__
#define PNP_INLINE __device__ __forceinline__
#define PNP_UNROLL _Pragma("unroll")
#else
#define PNP_INLINE inline __attribute__((always_inline))
#define PNP_UNROLL _Pragma("GCC unroll 8")
#endif
#define PNP_AXES(axis) PNP_UNROLL for (int axis = 0; axis < 3; ++axis)

// The cells of one launch. Grids of fewer dimensions have leading axes of length 1.
struct Box {
  Index cells[3];
  Index ghosts[3];  // 1 where storage has a ghost plane at each end; elsewhere indices wrap
  Index walled[3];  // 1 where the last cell's upper face leads nowhere

  PNP_INLINE Index stored(int axis) const { return cells[axis] + 2 * ghosts[axis]; }
  PNP_INLINE Index row(Index i, Index j) const {
    return ((i + ghosts[0]) * stored(1) + j + ghosts[1]) * stored(2);
  }
  PNP_INLINE Index column(Index k) const { return k + ghosts[2]; }
  PNP_INLINE Index below(int axis, Index at) const {
    return at == 0 && !ghosts[axis] ? cells[axis] - 1 : at - 1;
  }
  PNP_INLINE Index above(int axis, Index at) const {
    return at == cells[axis] - 1 && !ghosts[axis] ? 0 : at + 1;
  }
  PNP_INLINE real linked(int axis, Index at) const {
    return at == cells[axis] - 1 && walled[axis] ? real(0) : real(1);
  }
};

struct Place {
  Index row, column;
  PNP_INLINE operator Index() const { return row + column; }
};

struct Site : Place {
  Index i, j, k;
};

struct Cell : Site {
  Place low[3], high[3];
  real linked[3];  // 0 where the upper face is a wall
};

PNP_INLINE Site site_at(const Box& box, Index i, Index j, Index k) {
  return Site{{box.row(i, j), box.column(k)}, i, j, k};
}

PNP_INLINE Cell cell_at(const Box& box, Index i, Index j, Index k) {
  const Site site = site_at(box, i, j, k);
  return Cell{site,
              {{box.row(box.below(0, i), j), site.column},
               {box.row(i, box.below(1, j)), site.column},
               {site.row, box.column(box.below(2, k))}},
              {{box.row(box.above(0, i), j), site.column},
               {box.row(i, box.above(1, j)), site.column},
               {site.row, box.column(box.above(2, k))}},
              {box.linked(0, i), box.linked(1, j), box.linked(2, k)}};
}

// Argument types. Fields have the storage shape of the launch box; tables have any length.
using In = const real*;
using InWithGhosts = const real*;  // a field also read at neighbours, so its ghost planes are refreshed
using Out = real*;
using InOut = real*;
using SinglePrecision = float*;  // a float32 field, whatever `real` is
using Table = const real*;
using TableOut = real*;
using Indices = const Index*;
using Scalars = double*;

// A field, or a constant repeated along one row so that both load the same way.
struct FieldOrConstant {
  const real* values;
  Index varies;
  PNP_INLINE real operator[](const Place& at) const { return values[at.row * varies + at.column]; }
  PNP_INLINE real flat(Index at) const { return values[at * varies]; }
};

using TableOrConstant = FieldOrConstant;  // on another box than the launch, read with flat()

template <typename Item>
struct PerAxis {
  Item item[3];
  PNP_INLINE Item operator[](int axis) const { return item[axis]; }
};
using Faces = PerAxis<In>;  // the value on each cell's upper face
using FacesOut = PerAxis<Out>;
using FacesOrConstants = PerAxis<FieldOrConstant>;
using Tables = PerAxis<Table>;
using Triple = PerAxis<double>;
using IndexTables = PerAxis<Indices>;

// A table for each axis, read at a cell's place along it.
template <typename Item>
PNP_INLINE auto along(const PerAxis<Item>& tables, int axis, const Site& at) {
  return tables[axis][axis == 0 ? at.i : axis == 1 ? at.j : at.k];
}

// What one cell adds to the launch's sums and maxima, always in float64.
constexpr int kMostTotals = 8;
constexpr double kLowest = -1.7976931348623157e308;
struct Totals {
  double sum[5];
  double peak[3];
};

template <int Sums, int Peaks, bool Neighbours>
struct KernelKind {
  static constexpr int sums = Sums, peaks = Peaks;
  static constexpr bool neighbours = Neighbours;
  PNP_INLINE bool idle() const { return false; }
};
template <int Sums = 0, int Peaks = 0>
using Pointwise = KernelKind<Sums, Peaks, false>;
template <int Sums = 0, int Peaks = 0>
using Stencil = KernelKind<Sums, Peaks, true>;

template <typename T>
PNP_INLINE T larger(T a, T b) { return a > b ? a : b; }
template <typename T>
PNP_INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <typename T>
PNP_INLINE T magnitude(T a) { return a < 0 ? -a : a; }
// Written so that a NaN passes through.
PNP_INLINE real positive_part(real a) { return a < 0 ? real(0) : a; }
PNP_INLINE real reciprocal_or_zero(real a) { return a == 0 ? real(0) : 1 / a; }
PNP_INLINE double square(double a) { return a * a; }

PNP_INLINE real harmonic_mean(real a, real b) {
  const real sum = a + b;
  return sum > 0 ? 2 * a * (b / sum) : real(0);
}

#ifdef __CUDACC__
#include "cuda_driver.cuh"
#else
#include "openmp_driver.h"
#endif
