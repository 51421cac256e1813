// What a kernel is made of.
//
// A kernel is a struct: its members are the arguments and its call operator handles one cell.
// The launcher reads the member types from this source, so declare one member per line.
// `real` is the precision, chosen at compile time with -DPNP_REAL=float or double.

using real = PNP_REAL;
using Index = long long;
// A place within the launch's box. On a GPU it has 32 bits if those will do.
#ifdef PNP_OFFSET
using Offset = PNP_OFFSET;
#else
using Offset = Index;
#endif

#ifdef __CUDACC__
#define PNP_INLINE __device__ __forceinline__
#define PNP_UNROLL _Pragma("unroll")
#define PNP_ROLLED _Pragma("unroll 1")
#define PNP_READ_ONLY(address) __ldg(address)
#else
#define PNP_INLINE inline __attribute__((always_inline))
#define PNP_UNROLL _Pragma("GCC unroll 8")
#define PNP_ROLLED
#define PNP_READ_ONLY(address) (*(address))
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
  PNP_INLINE Offset last(int axis) const { return Offset(cells[axis] - 1); }
  PNP_INLINE Offset below(int axis, Offset at) const {
    return at == 0 && !ghosts[axis] ? last(axis) : at - 1;
  }
  PNP_INLINE Offset above(int axis, Offset at) const {
    return at == last(axis) && !ghosts[axis] ? 0 : at + 1;
  }
  PNP_INLINE real linked(int axis, Offset at) const {
    return at == last(axis) && walled[axis] ? real(0) : real(1);
  }
};

// An integer as wide as `real`.
template <typename Real>
struct Bits {
  using Type = unsigned long long;
};
template <>
struct Bits<float> {
  using Type = unsigned;
};
using Word = Bits<real>::Type;

#ifndef __CUDACC__
// `mask` has every bit set or none. The compiler would turn a bool into a branch.
PNP_INLINE real chosen(Word mask, real when_set, real otherwise) {
  Word set, clear;
  __builtin_memcpy(&set, &when_set, sizeof set);
  __builtin_memcpy(&clear, &otherwise, sizeof clear);
  set = (set & mask) | (clear & ~mask);
  __builtin_memcpy(&otherwise, &set, sizeof set);
  return otherwise;
}
PNP_INLINE real zero_unless(bool holds, real value) { return chosen(-Word(holds), value, 0); }
#else
PNP_INLINE real zero_unless(bool holds, real value) { return holds ? value : real(0); }
#endif

// A cell's index, in two parts. Each driver puts in `row` what several cells share.
struct Place {
  Offset row, column;
#ifdef __CUDACC__
  PNP_INLINE operator Index() const { return Index(row) + column; }
#else
  // Past the end of a row, the cell meant is at `other_end`. Reading both and choosing one keeps
  // the row's ends inside its vector loop.
  Word wraps;
  Offset other_end;
  PNP_INLINE operator Index() const { return row + (wraps ? other_end : column); }
  template <typename Value>
  PNP_INLINE real read(const Value* line) const { return chosen(wraps, line[other_end], line[column]); }
#endif
};

struct Site : Place {
  Offset i, j, k;
};

struct Cell : Site {
  Place low[3], high[3];
  real linked[3];  // 0 where the upper face is a wall
};

// Keeps the optimiser from adding up two offsets first, which would take four instructions, not one.
template <typename Value>
PNP_INLINE Value* pinned(Value* address) {
#ifdef __CUDA_ARCH__
  asm("" : "+l"(address));
  __builtin_assume(__isGlobal(address));
#endif
  return address;
}

template <typename Value>
struct Field {
  Value* values;
  PNP_INLINE Value& operator[](const Place& at) const { return pinned(values + at.row)[at.column]; }
  PNP_INLINE Value& operator[](Index at) const { return values[at]; }
};

#ifndef __CUDACC__
template <typename Value>
struct Field<const Value> {
  const Value* values;
  PNP_INLINE real operator[](const Place& at) const { return at.read(values + at.row); }
  PNP_INLINE Value operator[](Index at) const { return values[at]; }
};
#endif

// Nothing writes these during the launch, so a thread need read each only once.
template <typename Value>
struct ReadOnly {
  const Value* values;
  PNP_INLINE Value operator[](Index at) const { return PNP_READ_ONLY(values + at); }
};

// Argument types. Fields have the storage shape of the launch box; tables have any length.
using In = Field<const real>;
using InWithGhosts = In;  // a field also read at neighbours, so its ghost planes are refreshed
using Out = Field<real>;
using InOut = Field<real>;
using SinglePrecision = Field<float>;  // a float32 field, whatever `real` is
using Table = const real*;
using TableOut = real*;
using Indices = const Index*;
using Scalars = double*;
using ScalarsIn = ReadOnly<double>;

#ifdef __CUDACC__
// A field, or without one, the constant.
struct FieldOrConstant {
  const real* values;
  alignas(8) real constant;
  PNP_INLINE real operator[](const Place& at) const { return values ? In{values}[at] : constant; }
  PNP_INLINE real flat(Index at) const { return values ? values[at] : constant; }
};
#else
// A field, or a constant repeated along one row and a cell beyond each end, so that both load the same way.
struct FieldOrConstant {
  const real* values;
  Index varies;
  PNP_INLINE real operator[](const Place& at) const { return at.read(values + at.row * varies); }
  PNP_INLINE real flat(Index at) const { return values[at * varies]; }
};
#endif

using TableOrConstant = FieldOrConstant;  // on another box than the launch, read with flat()

template <typename Item>
struct PerAxis {
  Item item[3];
  PNP_INLINE Item operator[](int axis) const { return item[axis]; }
};
using Faces = PerAxis<In>;  // the value on each cell's upper face
using FacesOut = PerAxis<Out>;
using SingleFaces = PerAxis<SinglePrecision>;
using SingleFacesIn = PerAxis<Field<const float>>;
using FacesOrConstants = PerAxis<FieldOrConstant>;
using Tables = PerAxis<ReadOnly<real>>;
using Triple = PerAxis<double>;
using Counts = PerAxis<Index>;
using IndexTables = PerAxis<ReadOnly<Index>>;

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
  // On each multiprocessor of a GPU. 4 allows 64 registers; unstated, the compiler spills to fit more.
  static constexpr int fewest_blocks = 2;
  PNP_INLINE bool idle() const { return false; }
  // A stencil may name the cells that lie outside its system, with `is_void(site)`. The host then
  // calls `clear(site)` in its place along rows that have no others.
  static constexpr bool has_voids = false;
};
template <int Sums = 0, int Peaks = 0>
using Pointwise = KernelKind<Sums, Peaks, false>;
template <int Sums = 0, int Peaks = 0>
using Stencil = KernelKind<Sums, Peaks, true>;

template <typename T>
PNP_INLINE T larger(T a, T b) { return a > b ? a : b; }
template <typename T>
PNP_INLINE T smaller(T a, T b) { return a < b ? a : b; }
#ifdef __CUDA_ARCH__
PNP_INLINE double magnitude(double a) { return fabs(a); }  // free, as a mark on an operand
PNP_INLINE float magnitude(float a) { return fabsf(a); }
#else
template <typename T>
PNP_INLINE T magnitude(T a) { return a < 0 ? -a : a; }
#endif
// Written so that a NaN passes through.
PNP_INLINE real positive_part(real a) {
#if __CUDA_ARCH__ >= 800
  if constexpr (sizeof(real) == 4) {
    float part;
    asm("max.NaN.f32 %0, %1, 0f00000000;" : "=f"(part) : "f"(float(a)));
    return part;
  }
#endif
  return a < 0 ? real(0) : a;
}
PNP_INLINE real reciprocal_or_zero(real a) { return a == 0 ? real(0) : 1 / a; }
PNP_INLINE double square(double a) { return a * a; }

PNP_INLINE real harmonic_mean(real a, real b) {
  const real sum = a + b;
  return zero_unless(sum > 0, 2 * a * (b / sum));
}

#ifdef __CUDACC__
#include "cuda_driver.cuh"
#else
#include "openmp_driver.h"
#endif
