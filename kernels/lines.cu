// Tridiagonal solves down the columns of a (length, lines) array. `coefficients` holds the shift
// and the scale of (shift - scale * Laplacian), and `low` and `high` tie the ends to the walls.
// As in chain_solve, nothing is subtracted.
#include "cell.cuh"

// One launch cell per line.
struct line_solve : Pointwise<> {
  Index length;
  Index lines;
  TableOut values;
  TableOut ratios;
  In eigenvalues;
  ScalarsIn coefficients;
  double weight;
  double low;
  double high;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    // A host thread takes neighbouring lines together, to use whole cache lines.
    if (at.k % kLinesPerThread != 0) return;
    const double shift = coefficients[0], scale = coefficients[1];
    const int width = int(smaller<Index>(kLinesPerThread, lines - at.k));
    real excess[kLinesPerThread], carried[kLinesPerThread], mode[kLinesPerThread];
    for (int lane = 0; lane < width; ++lane) {
      excess[lane] = real(scale * low), carried[lane] = 0;
      mode[lane] = real(scale) * eigenvalues[at.k + lane];
    }
    // A GPU thread loads several rows before it stores any, so that the loads overlap.
    real given[kRowsAhead], share[kRowsAhead];
    for (Index first = 0; first < length; first += kRowsAhead)
      for (int lane = 0; lane < width; ++lane) {
        const Index start = first * lines + at.k + lane;
        PNP_UNROLL for (int n = 0; n < kRowsAhead; ++n)
          if (first + n < length) given[n] = values[start + n * lines];
        PNP_UNROLL for (int n = 0; n < kRowsAhead; ++n) {
          if (first + n >= length) continue;
          const bool is_last = first + n + 1 == length;
          const real link = real(is_last ? 0.0 : scale * weight);
          const real held = excess[lane] + real(is_last ? shift + scale * high : shift) + mode[lane];
          const real total = carried[lane] + given[n];
          const real inverse = reciprocal_or_zero(held + link), ratio = link * inverse;
          values[start + n * lines] = total * inverse;
          ratios[start + n * lines] = ratio;
          excess[lane] = held * ratio;
          carried[lane] = total * ratio;
        }
      }
    for (Index first = length - 1; first >= 0; first -= kRowsAhead)
      for (int lane = 0; lane < width; ++lane) {
        const Index start = first * lines + at.k + lane;
        PNP_UNROLL for (int n = 0; n < kRowsAhead; ++n)
          if (first >= n) given[n] = values[start - n * lines], share[n] = ratios[start - n * lines];
        PNP_UNROLL for (int n = 0; n < kRowsAhead; ++n)
          if (first >= n) values[start - n * lines] = carried[lane] = given[n] + share[n] * carried[lane];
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
  ScalarsIn coefficients;
  double weight;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    if (at.k % kLinesPerThread != 0) return;
    const double shift = coefficients[0], scale = coefficients[1];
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

// ---- For lines too few to fill a GPU. Each is cut into segments of `span` cells, with a launch
// cell for each. The last cell of a segment is a joint, and the joints form a shorter line.

template <typename Lines>
PNP_INLINE real own_term(const Lines& of, Index n, Index line) {
  const real ends = real(n == 0 ? of.low : 0.0) + real(n + 1 == of.length ? of.high : 0.0);
  const real sum = of.diagonal.flat(n * of.lines + line) + of.eigenvalues.flat(line) + ends;
  return real(of.coefficients[0]) + real(of.coefficients[1]) * sum;
}

// Between cell n and the next.
template <typename Lines>
PNP_INLINE real link_after(const Lines& of, Index n, Index line) {
  if (n < 0 || n + 1 >= of.length) return 0;
  return real(of.coefficients[1]) * of.weights.flat(n * of.lines + line);
}

// The joints' own system, by eliminating the cells on both sides of each.
struct reduce_segments : Pointwise<> {
  Index length;
  Index lines;
  Index span;
  TableOrConstant diagonal;
  TableOrConstant weights;
  TableOrConstant eigenvalues;
  ScalarsIn coefficients;
  double low;
  double high;
  Table rhs;
  Out joint_diagonal;
  Out joint_weights;
  Out joint_rhs;
  // From the joint `far` towards `near`. It adds to the sums, and returns what links the two.
  PNP_INLINE real eliminate(Index far, Index near, int step, Index line, real& own, real& given) const {
    real tie = link_after(*this, far - (step < 0), line), excess = 0, carried = 0;
    for (Index n = far + step; n != near; n += step) {
      const real link = link_after(*this, n - (step < 0), line);
      excess += own_term(*this, n, line);
      const real ratio = link * reciprocal_or_zero(excess + tie + link);
      carried = (carried + rhs[n * lines + line]) * ratio;
      excess *= ratio;
      tie *= ratio;
    }
    own += excess, given += carried;
    return tie;
  }
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const Index joint = smaller((at.i + 1) * span, length) - 1, next = smaller(joint + span, length - 1);
    real own = own_term(*this, joint, at.k), given = rhs[joint * lines + at.k];
    eliminate(at.i * span - 1, joint, 1, at.k, own, given);
    joint_weights[at] = next > joint ? eliminate(next, joint, -1, at.k, own, given) : real(0);
    joint_diagonal[at] = own;
    joint_rhs[at] = given;
  }
};
PNP_ENTRY(reduce_segments)

// The cells between joints whose values are known. A line of one segment needs no joints.
// `x` may be `rhs`.
struct solve_segments : Pointwise<> {
  Index length;
  Index lines;
  Index span;
  TableOrConstant diagonal;
  TableOrConstant weights;
  TableOrConstant eigenvalues;
  ScalarsIn coefficients;
  double low;
  double high;
  Table rhs;
  TableOrConstant joints;
  TableOut ratios;
  TableOut x;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const Index first = at.i * span, last = smaller(first + span, length) - 1;
    real excess = link_after(*this, first - 1, at.k), value = 0;
    real carried = first > 0 ? excess * joints.flat(at - lines) : real(0);
    real given = rhs[first * lines + at.k];
    for (Index n = first; n <= last; ++n) {
      const Index here = n * lines + at.k;
      const real link = link_after(*this, n, at.k);
      excess += own_term(*this, n, at.k);
      carried += given;
      if (n < last) given = rhs[here + lines];  // before the stores, so that it overlaps them
      const real inverse = reciprocal_or_zero(excess + link), ratio = link * inverse;
      x[here] = value = carried * inverse;
      ratios[here] = ratio;
      excess *= ratio;
      carried *= ratio;
    }
    if (span < length) x[last * lines + at.k] = value = joints.flat(at);
    for (Index here = (last - 1) * lines + at.k; here >= first * lines; here -= lines)
      x[here] = value = x[here] + ratios[here] * value;
  }
};
PNP_ENTRY(solve_segments)
