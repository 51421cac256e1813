// Several fields that are coupled within each cell. A stack holds `count` fields one after another,
// `stride` values apart, and a matrix is a stack of count^2, row by row.
#include "cell.cuh"

// One cell's matrix.
template <typename Value>
struct Block {
  Value* first;
  Index count, stride;
  PNP_INLINE Value& operator()(Index row, Index column) const {
    return first[(row * count + column) * stride];
  }
};

// By Gauss and Jordan. What a cell loses of a species is on the diagonal, so none need be swapped.
PNP_INLINE void invert_in_place(const Block<real>& a) {
  for (Index p = 0; p < a.count; ++p) {
    const real per = reciprocal_or_zero(a(p, p));
    a(p, p) = 1;
    PNP_ROLLED for (Index j = 0; j < a.count; ++j) a(p, j) *= per;
    for (Index i = 0; i < a.count; ++i) {
      if (i == p) continue;
      const real factor = a(i, p);
      a(i, p) = 0;
      PNP_ROLLED for (Index j = 0; j < a.count; ++j) a(i, j) -= factor * a(p, j);
    }
  }
}

// out = matrix x, or with `subtracts`, out -= matrix x.
struct block_multiply : Pointwise<> {
  Index count;
  Index stride;
  Table matrix;
  Table x;
  Index subtracts;
  TableOut out;
  PNP_INLINE void operator()(const Site& site, Totals&) const {
    const Index at = site;
    const Block<const real> a{matrix + at, count, stride};
    for (Index i = 0; i < count; ++i) {
      real sum = 0;
      PNP_ROLLED for (Index j = 0; j < count; ++j) sum += a(i, j) * x[j * stride + at];
      out[i * stride + at] = subtracts ? out[i * stride + at] - sum : sum;
    }
  }
};
PNP_ENTRY(block_multiply)

// out = (1 + diag(scales) matrix)^-1
struct block_invert : Pointwise<> {
  Index count;
  Index stride;
  Table scales;
  Table matrix;
  TableOut out;
  PNP_INLINE void operator()(const Site& site, Totals&) const {
    const Index at = site;
    const Block<const real> a{matrix + at, count, stride};
    const Block<real> inverse{out + at, count, stride};
    for (Index i = 0; i < count; ++i) {
      PNP_ROLLED for (Index j = 0; j < count; ++j)
        inverse(i, j) = real(i == j) + scales[i * stride + at] * a(i, j);
    }
    invert_in_place(inverse);
  }
};
PNP_ENTRY(block_invert)

// As `chain_solve`, in two parts. `pivots` gets the inverse of each cell's block as the elimination
// finds it. `excess` is room for one matrix.
struct block_chain_factor : Pointwise<> {
  Index count;
  Index length;
  Table diagonals;
  Table weights;
  Table matrix;
  TableOut excess;
  TableOut pivots;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    const Block<real> left{excess, count, 1};
    for (Index n = 0; n < length; ++n) {
      const Block<const real> own{matrix + n, count, length};
      const Block<real> pivot{pivots + n, count, length}, next{pivots + n + 1, count, length};
      for (Index i = 0; i < count; ++i) {
        const real link = n + 1 < length ? weights[i * length + n] : real(0);
        PNP_ROLLED for (Index j = 0; j < count; ++j) {
          left(i, j) = own(i, j) + (n ? pivot(i, j) : real(0)) + real(i == j) * diagonals[i * length + n];
          pivot(i, j) = left(i, j) + real(i == j) * link;
        }
      }
      invert_in_place(pivot);
      for (Index i = 0; i < count && n + 1 < length; ++i) {
        for (Index j = 0; j < count; ++j) {
          real sum = 0;
          PNP_ROLLED for (Index k = 0; k < count; ++k) sum += pivot(i, k) * left(k, j);
          next(i, j) = weights[i * length + n] * sum;
        }
      }
    }
  }
};
PNP_ENTRY(block_chain_factor)

struct block_chain_solve : Pointwise<> {
  Index count;
  Index length;
  Table weights;
  Table pivots;
  Table rhs;
  TableOut x;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    for (Index n = 0; n < length; ++n) {
      const Block<const real> pivot{pivots + n, count, length};
      for (Index i = 0; i < count; ++i) {
        real sum = 0;
        PNP_ROLLED for (Index j = 0, at = n; j < count; ++j, at += length)
          sum += pivot(i, j) * (rhs[at] + (n ? weights[at - 1] * x[at - 1] : real(0)));
        x[i * length + n] = sum;
      }
    }
    for (Index n = length - 2; n >= 0; --n) {
      const Block<const real> pivot{pivots + n, count, length};
      for (Index i = 0; i < count; ++i) {
        PNP_ROLLED for (Index j = 0, at = n; j < count; ++j, at += length)
          x[i * length + n] += pivot(i, j) * (weights[at] * x[at + 1]);
      }
    }
  }
};
PNP_ENTRY(block_chain_solve)
