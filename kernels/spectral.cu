// Changes of basis for a direct solve of (shift - scale * Laplacian) u = f, and its middle.
#include "cell.cuh"

// They stay on the device, so that a recorded solve serves for any step length.
struct set_coefficients : Pointwise<> {
  Scalars coefficients;
  double shift;
  double scale;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    coefficients[0] = shift;
    coefficients[1] = scale;
  }
};
PNP_ENTRY(set_coefficients)

// A mode with eigenvalue zero is the free constant, and is set to zero.
struct spectral_multiply : Pointwise<> {
  InOut spectrum;
  Tables eigenvalues;
  ScalarsIn coefficients;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real sum = eigenvalues[0][at.i] + (eigenvalues[1][at.j] + eigenvalues[2][at.k]);
    const real whole = real(coefficients[0]) + real(coefficients[1]) * sum;
    spectrum[at] *= whole == 0 ? real(0) : quick_quotient(real(1), whole);
  }
};
PNP_ENTRY(spectral_multiply)

// out[b] = left . right[b], a batch of products of (rows, length) and (length, columns). It changes
// the basis along an axis whose walls have no fast transform. A launch cell keeps a tile of the
// result in registers, and neighbouring ones take neighbouring columns.
struct matrix_product : Pointwise<> {
  Index batch;
  Index rows;
  Index length;
  Index columns;
  Table left;
  Table right;
  TableOut out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    constexpr int spanned = kTileColumns * kTileSpread;
    const Index across = (columns + spanned - 1) / spanned, down = (rows + kTileRows - 1) / kTileRows;
    const Index tile = at.k / kTileSpread, row = tile / across % down * kTileRows;
    const Index column = tile % across * spanned + at.k % kTileSpread, b = tile / across / down;
    if (b >= batch || column >= columns) return;
    const int height = int(smaller<Index>(kTileRows, rows - row));
    const int width = int(smaller<Index>(kTileColumns, (columns - column + kTileSpread - 1) / kTileSpread));
    // A bound that is known at compile time keeps a GPU's tile in registers.
    const int lanes = kTileSpread > 1 ? kTileColumns : width;
    real total[kTileRows][kTileColumns];
    for (int r = 0; r < kTileRows; ++r)
      for (int c = 0; c < lanes; ++c) total[r][c] = 0;
    const real* line = right + b * length * columns + column;
    const real* factors = left + row * length;
    PNP_ROLLED for (Index n = 0; n < length; ++n, line += columns, ++factors)
      for (int r = 0; r < kTileRows; ++r) {
        const real factor = factors[smaller(r, height - 1) * int(length)];
        for (int c = 0; c < lanes; ++c)
          total[r][c] += factor * line[(kTileSpread > 1 ? smaller(c, width - 1) : c) * kTileSpread];
      }
    for (int r = 0; r < kTileRows; ++r)
      for (int c = 0; c < lanes; ++c)
        if (r < height && c < width) out[(b * rows + row + r) * columns + column + c * kTileSpread] = total[r][c];
  }
};
PNP_ENTRY(matrix_product)

// ---- Cosine, sine and Hartley transforms by way of one real FFT. `sources` are flat offsets, which
// add up over the axes. gpu_pnp/linear/real_basis.py has the equations.

struct reorder : Pointwise<> {
  Table values;
  IndexTables sources;
  Tables signs;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const Index from = sources[0][at.i] + (sources[1][at.j] + sources[2][at.k]);
    out[at] = signs[0][at.i] * (signs[1][at.j] * signs[2][at.k]) * values[from];
  }
};
PNP_ENTRY(reorder)

struct Complex {
  real re, im;
};

// Along each axis an entry is a sum of one or two `terms`, each with a source and a complex factor.
template <int Axis, typename Kernel>
PNP_INLINE Complex mixed(const Kernel& kernel, const Site& at, Index from) {
  if constexpr (Axis == 3) {
    return kernel.load(from);
  } else {
    Complex sum{0, 0};
    PNP_UNROLL for (int term = 0; term < 2; ++term) {
      if (term == 1 && kernel.terms[Axis] < 2) continue;
      const Index entry = 2 * Index(Axis == 0 ? at.i : Axis == 1 ? at.j : at.k) + term;
      const Complex value = mixed<Axis + 1>(kernel, at, from + kernel.sources[Axis][entry]);
      const real re = kernel.factors[Axis][2 * entry], im = kernel.factors[Axis][2 * entry + 1];
      sum.re += re * value.re - im * value.im;
      sum.im += re * value.im + im * value.re;
    }
    return sum;
  }
}

struct modes_from_waves : Pointwise<> {
  Table waves;
  Counts terms;
  IndexTables sources;
  Tables factors;
  Out modes;
  PNP_INLINE Complex load(Index at) const { return {waves[2 * at], waves[2 * at + 1]}; }
  PNP_INLINE void operator()(const Site& at, Totals&) const { modes[at] = mixed<0>(*this, at, 0).re; }
};
PNP_ENTRY(modes_from_waves)

struct waves_from_modes : Pointwise<> {
  Table modes;
  Counts terms;
  IndexTables sources;
  Tables factors;
  TableOut waves;
  PNP_INLINE Complex load(Index at) const { return {modes[at], 0}; }
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const Complex wave = mixed<0>(*this, at, 0);
    waves[2 * at] = wave.re;
    waves[2 * at + 1] = wave.im;
  }
};
PNP_ENTRY(waves_from_modes)
