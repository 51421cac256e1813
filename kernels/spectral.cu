// The middle of a direct solve of (shift - scale * Laplacian) u = f, between two transforms.
#include "cell.cuh"

// A mode with eigenvalue zero is the free constant, and is set to zero.
struct spectral_multiply : Pointwise<> {
  InOut spectrum;
  Tables eigenvalues;
  double shift;
  double scale;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real sum = eigenvalues[0][at.i] + eigenvalues[1][at.j] + eigenvalues[2][at.k];
    spectrum[at] *= reciprocal_or_zero(real(shift) + real(scale) * sum);
  }
};
PNP_ENTRY(spectral_multiply)

// Tridiagonal solves down the columns of a (length, lines) array, one launch cell per line.
// `low` and `high` tie the ends to the walls. As in chain_solve, nothing is subtracted.
struct line_solve : Pointwise<> {
  Index length;
  Index lines;
  TableOut values;
  TableOut ratios;
  In eigenvalues;
  double shift;
  double scale;
  double weight;
  double low;
  double high;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    // A host thread takes neighbouring lines together, to use whole cache lines.
    if (at.k % kLinesPerThread != 0) return;
    const int width = int(smaller<Index>(kLinesPerThread, lines - at.k));
    real excess[kLinesPerThread], carried[kLinesPerThread];
    for (int lane = 0; lane < width; ++lane) excess[lane] = real(scale * low), carried[lane] = 0;
    for (Index n = 0; n < length; ++n) {
      const real link = real(n + 1 < length ? scale * weight : 0.0);
      const real own = real(n + 1 < length ? shift : shift + scale * high);
      for (int lane = 0; lane < width; ++lane) {
        const Index here = n * lines + at.k + lane;
        const real held = excess[lane] + own + real(scale) * eigenvalues[at.k + lane];
        const real total = carried[lane] + values[here];
        const real inverse = reciprocal_or_zero(held + link), ratio = link * inverse;
        values[here] = total * inverse;
        ratios[here] = ratio;
        excess[lane] = held * ratio;
        carried[lane] = total * ratio;
      }
    }
    for (Index n = length - 2; n >= 0; --n)
      for (int lane = 0; lane < width; ++lane) {
        const Index here = n * lines + at.k + lane;
        values[here] += ratios[here] * values[here + lines];
      }
  }
};
PNP_ENTRY(line_solve)

// The same for periodic lines, with shift > 0. The matrix is then a product of two first-order
// recursions, one each way round the ring, in which a value decays by `keep` per cell.
struct ring_solve : Pointwise<> {
  Index length;
  Index lines;
  TableOut values;
  In eigenvalues;
  double shift;
  double scale;
  double weight;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    if (at.k % kLinesPerThread != 0) return;
    const int width = int(smaller<Index>(kLinesPerThread, lines - at.k));
    real keep[kLinesPerThread], closure[kLinesPerThread], gain[kLinesPerThread];
    real carried[kLinesPerThread], power[kLinesPerThread], around[kLinesPerThread];
    for (int lane = 0; lane < width; ++lane) {
      const double own = shift + scale * eigenvalues[at.k + lane], link = scale * weight;
      const double rest = own / 2 + square_root(own * (own / 4 + link));
      keep[lane] = real(link / (link + rest));
      closure[lane] = real((link + rest) / rest);  // 1 / (1 - keep), without the subtraction
      gain[lane] = real(1 / (link + rest));
      carried[lane] = power[lane] = around[lane] = 0;
    }
    real* const first = values + at.k;
    for (Index n = 0; n < length; ++n)
      for (int lane = 0; lane < width; ++lane) {
        carried[lane] = keep[lane] * carried[lane] + first[n * lines + lane];
        power[lane] = keep[lane] * power[lane] + 1;
      }
    for (int lane = 0; lane < width; ++lane) {
      closure[lane] /= power[lane];  // 1 / (1 - keep^length): every further lap
      carried[lane] *= closure[lane];
      power[lane] = 1;
    }
    for (Index n = 0; n < length; ++n)
      for (int lane = 0; lane < width; ++lane) {
        carried[lane] = keep[lane] * carried[lane] + first[n * lines + lane];
        first[n * lines + lane] = carried[lane];
        around[lane] += power[lane] * carried[lane];
        // Cut off before it turns subnormal, which is slow on a CPU.
        power[lane] = power[lane] > real(1e-17) ? power[lane] * keep[lane] : real(0);
      }
    for (int lane = 0; lane < width; ++lane) carried[lane] = around[lane] * closure[lane];
    for (Index n = length - 1; n >= 0; --n)
      for (int lane = 0; lane < width; ++lane) {
        carried[lane] = keep[lane] * carried[lane] + first[n * lines + lane];
        first[n * lines + lane] = gain[lane] * carried[lane];
      }
  }
};
PNP_ENTRY(ring_solve)

// out[i] = left . right[i], a matrix product over `length` terms. It changes the basis along an
// axis whose walls have no fast transform.
struct matrix_product : Pointwise<> {
  Index length;
  Index columns;
  Table left;
  Table right;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    if (at.k % kLinesPerThread != 0) return;
    const int width = int(smaller<Index>(kLinesPerThread, columns - at.k));
    real total[kLinesPerThread];
    for (int lane = 0; lane < width; ++lane) total[lane] = 0;
    for (Index n = 0; n < length; ++n) {
      const real factor = left[at.j * length + n];
      const real* const row = right + (at.i * length + n) * columns + at.k;
      for (int lane = 0; lane < width; ++lane) total[lane] += factor * row[lane];
    }
    for (int lane = 0; lane < width; ++lane) out[at + lane] = total[lane];
  }
};
PNP_ENTRY(matrix_product)
