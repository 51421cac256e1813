// Conjugate gradients. The scalars never leave the device.
// In a norm each row counts times its `row_scale`, so that small cells are not overlooked.
#include "cell.cuh"
#include "cg_state.cuh"
#include "operator.cuh"

// r = rhs - A x. Totals: |r|^2, |rhs|^2.
struct residual : Stencil<2> {
  In diagonal;
  Faces weights;
  FieldOrConstant row_scale;
  In rhs;
  InWithGhosts x;
  Out r;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real given = rhs[cell], left = given - apply_operator(cell, diagonal, weights, x);
    const double scale = widened(row_scale[cell]);
    r[cell] = left;
    totals.sum[0] = square(widened(left) * scale);
    totals.sum[1] = square(widened(given) * scale);
  }
};
PNP_ENTRY(residual)

// ---- Jacobi preconditioner: two passes and one reduction an iteration, 14 words a cell.
// It stores z = r / diag in place of r. The r.z that beta needs is predicted from this
// iteration's sums and measured afresh in the next, so the prediction's error never builds up.

// z = p = (rhs - A x) / diag. Totals: |r|^2, |rhs|^2.
struct jacobi_start : Stencil<2> {
  In diagonal;
  Faces weights;
  FieldOrConstant row_scale;
  In rhs;
  InWithGhosts x;
  Out z;
  Out p;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real given = rhs[cell], left = given - apply_operator(cell, diagonal, weights, x);
    z[cell] = p[cell] = left * reciprocal_or_zero(matrix_diagonal(cell, diagonal, weights));
    totals.sum[0] = square(double(left) * row_scale[cell]);
    totals.sum[1] = square(double(given) * row_scale[cell]);
  }
};
PNP_ENTRY(jacobi_start)

struct jacobi_reset : Pointwise<> {
  Scalars state;
  double threshold;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    state[kAlpha] = state[kBeta] = state[kDone] = state[kIterations] = state[kResidual] = 0;
    state[kThreshold] = threshold;
  }
};
PNP_ENTRY(jacobi_reset)

// q = A p / diag. Totals: p.Ap, r.z, z.Ap, q.Ap, |r|^2.
struct jacobi_apply : Stencil<5> {
  In diagonal;
  Faces weights;
  FieldOrConstant row_scale;
  InWithGhosts p;
  In z;
  Out q;
  ScalarsIn state;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real diag = matrix_diagonal(cell, diagonal, weights);
    const real product = apply_operator(cell, diagonal, weights, p);
    const real scaled = product * (diag == 0 ? real(0) : quick_quotient(real(1), diag));
    const double direction = widened(p[cell]), correction = widened(z[cell]), image = widened(product);
    const double left = widened(diag * z[cell]) * widened(row_scale[cell]);
    totals.sum[0] = direction * image;
    totals.sum[1] = correction * widened(diag * z[cell]);
    totals.sum[2] = correction * image;
    totals.sum[3] = widened(scaled) * image;
    totals.sum[4] = square(left);
    q[cell] = scaled;
  }
};
PNP_ENTRY(jacobi_apply)

struct jacobi_scalars : Pointwise<> {
  Scalars state;
  Scalars products;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Site&, Totals&) const {
    state[kResidual] = products[4];
    // A NaN also ends the iteration; the host tells it from convergence.
    if (!(products[4] > state[kThreshold] && products[0] > 0 && products[1] > 0)) {
      state[kDone] = 1;
      return;
    }
    const double alpha = products[1] / products[0];
    const double next = products[1] - alpha * (2 * products[2] - alpha * products[3]);
    state[kAlpha] = alpha;
    state[kBeta] = larger(next, 0.0) / products[1];
    state[kIterations] += 1;
  }
};
PNP_ENTRY(jacobi_scalars)

struct jacobi_update : Pointwise<> {
  InOut x;
  InOut z;
  InOut p;
  In q;
  ScalarsIn state;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real alpha = real(state[kAlpha]), beta = real(state[kBeta]);
    const real direction = p[at], correction = z[at] - alpha * q[at];
    x[at] += alpha * direction;
    z[at] = correction;
    p[at] = correction + beta * direction;
  }
};
PNP_ENTRY(jacobi_update)

// ---- Any other preconditioner.

// `size` is that of a typical cell's residual.
struct cg_reset : Pointwise<> {
  Scalars state;
  double threshold;
  double residual;
  double most_iterations;
  double size;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    state[kAlpha] = state[kBeta] = state[kDone] = state[kIterations] = state[kRhoBefore] = 0;
    state[kThreshold] = threshold;
    state[kResidual] = residual;
    state[kMostIterations] = most_iterations;
    state[kSize] = size;
    state[kInverseSize] = 1 / size;
  }
};
PNP_ENTRY(cg_reset)

// From `residual` = |r|^2: whether to stop. A stall, a NaN and an overflow all do.
struct cg_judge : Pointwise<> {
  Scalars state;
  Scalars residual;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Site&, Totals&) const {
    const bool moves = *residual > state[kThreshold] && *residual <= -kLowest && *residual != state[kResidual];
    state[kResidual] = *residual;
    state[kIterations] += 1;
    state[kDone] = moves && state[kIterations] < state[kMostIterations] ? 0 : 1;
  }
};
PNP_ENTRY(cg_judge)

PNP_INLINE double quotient(double above, double below) { return below > 0 ? above / below : 0.0; }

// From `rho` = r.z: beta, the share of the old direction in the new one.
struct cg_beta : Pointwise<> {
  Scalars state;
  Scalars rho;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    state[kBeta] = quotient(*rho, state[kRhoBefore]);
    state[kRhoBefore] = *rho;
  }
};
PNP_ENTRY(cg_beta)

// From `curvature` = p.Ap: alpha, the length of the step.
struct cg_alpha : Pointwise<> {
  Scalars state;
  Scalars curvature;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    state[kAlpha] = quotient(state[kRhoBefore], *curvature);
  }
};
PNP_ENTRY(cg_alpha)

// In the first iteration beta is zero, and p holds anything.
PNP_INLINE real next_direction(real z, real p, real beta) {
  const real carried = beta * p;
  return z + (beta == 0 ? real(0) : carried);
}

struct cg_direction : Pointwise<> {
  InOut p;
  In z;
  ScalarsIn state;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    p[at] = next_direction(z[at], p[at], real(state[kBeta]));
  }
};
PNP_ENTRY(cg_direction)

// q = A p. Total: p.q.
struct cg_apply : Stencil<1> {
  In diagonal;
  Faces weights;
  InWithGhosts p;
  Out q;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real direction = p[cell], product = apply_operator(cell, diagonal, weights, p);
    q[cell] = product;
    totals.sum[0] = double(direction) * product;
  }
};
PNP_ENTRY(cg_apply)

// x += alpha p, r -= alpha q. Total: |r|^2.
struct cg_update : Pointwise<1> {
  InOut x;
  InOut r;
  In p;
  In q;
  FieldOrConstant row_scale;
  ScalarsIn state;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real alpha = real(state[kAlpha]), left = r[at] - alpha * q[at];
    x[at] += alpha * p[at];
    r[at] = left;
    totals.sum[0] = square(double(left) * row_scale[at]);
  }
};
PNP_ENTRY(cg_update)

// ---- The two diagonal factors exp(S / 2) of the spectral preconditioner, in float32.
// Its z stays in float32 too, as the residual's size times `work`.

PNP_INLINE float half_power(real boltzmann) {
  const float power = inverse_root(float(boltzmann));
  return boltzmann > 0 ? power : 0.0f;
}

struct spectral_load : Pointwise<> {
  In r;
  In boltzmann;
  SinglePrecision work;
  ScalarsIn state;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    work[at] = float(real(state[kInverseSize]) * r[at]) * half_power(boltzmann[at]);
  }
};
PNP_ENTRY(spectral_load)

// Total: r.z. It applies the factor to `work` in place.
struct spectral_finish : Pointwise<1> {
  In r;
  In boltzmann;
  SinglePrecision work;
  ScalarsIn state;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const float value = work[at] * half_power(boltzmann[at]);
    work[at] = value;
    totals.sum[0] = state[kSize] * value * r[at];
  }
};
PNP_ENTRY(spectral_finish)

struct spectral_direction : Pointwise<> {
  InOut p;
  SinglePrecision work;
  ScalarsIn state;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    p[at] = next_direction(real(state[kSize]) * work[at], p[at], real(state[kBeta]));
  }
};
PNP_ENTRY(spectral_direction)
