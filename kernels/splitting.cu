// An iteration in float32 on y = g sqrt(diagonal), where the operator is all but K + V.
// gpu_pnp/linear/splitting.py has the equations.
#include "cell.cuh"
#include "cg_state.cuh"
#include "operator.cuh"

// 1 - 1 / sqrt(1 + u), as close as the likeness to K + V is at that u. Across a wall u may
// be as large as the span of S allows, which still leaves this finite.
PNP_INLINE float root_shortfall(float u) {
  return u * (0.5f - u * (0.375f - u * (0.3125f - u * (0.2734375f - u * (0.24609375f - u * 0.2255859375f)))));
}

PNP_INLINE float damping(float v) { return quick_quotient(1.0f, 1 + v / 2); }

// u = work = the residual of x, for y, over 1 + V / 2. Totals: |rhs - A x|^2 and |rhs|^2.
template <typename Kernel>
PNP_INLINE void scale_residual(const Kernel& kernel, const Cell& cell, float root, float v, Totals& totals) {
  const real given = kernel.rhs[cell];
  const real left = given - apply_operator(cell, kernel.diagonal, kernel.weights, kernel.x);
  kernel.u[cell] = kernel.work[cell] = float(left) * root * damping(v);
  totals.sum[0] = square(left);
  totals.sum[1] = square(given);
}

struct split_restart : Stencil<2> {
  In diagonal;
  Faces weights;
  In rhs;
  InWithGhosts x;
  SinglePrecision u;
  SinglePrecision work;
  SinglePrecision potential;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    scale_residual(*this, cell, inverse_root(float(diagonal[cell])), potential[cell], totals);
  }
};
PNP_ENTRY(split_restart)

// The same, and V. Further totals: the largest relative change of the diagonal across a face,
// which is about the step of S; and the largest |V|.
struct split_start : Stencil<2, 2> {
  InWithGhosts diagonal;
  Faces weights;
  In rhs;
  InWithGhosts x;
  SinglePrecision u;
  SinglePrecision work;
  SinglePrecision potential;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const float root = inverse_root(float(diagonal[cell])), inverse = root * root;
    float sum = 0, steepest = 0;
    PNP_AXES(axis) {
      const float up = float(weights[axis][cell]), down = float(weights[axis][cell.low[axis]]);
      const float above = float(diagonal[cell.high[axis]]) * inverse - 1;
      const float below = float(diagonal[cell.low[axis]]) * inverse - 1;
      sum += up * root_shortfall(above);
      sum += down * root_shortfall(below);
      steepest = (up > 0) & (magnitude(above) > steepest) ? magnitude(above) : steepest;
    }
    scale_residual(*this, cell, root, sum * inverse, totals);
    potential[cell] = sum * inverse;
    totals.peak[0] = steepest;
    totals.peak[1] = magnitude(sum * inverse);
  }
};
PNP_ENTRY(split_start)

// Sets the goal of a pass from `found`, the totals above. What is asked is as in `StoppingCriterion`.
// It is shared out over the passes that `rounding` and the steps of S call for, the first ones
// taking less, since what they miss converges last. No pass begins outside the given limits.
struct split_reset : Pointwise<> {
  Scalars state;
  Scalars found;
  double rtol;
  double reference;
  double tightest;
  double loosest;
  double rounding;
  double steepest;
  double deepest;
  double most_iterations;
  PNP_INLINE void operator()(const Site&, Totals&) const {
    const double start = found[0], scale = reference > 0 ? square(reference) : found[1];
    const double asked = smaller(larger(square(rtol) * scale, square(tightest) * start), square(loosest) * start);
    const double fall = logarithm(start / asked), most = -2 * logarithm(smaller(larger(rounding, square(found[2]) / 100), 0.1));
    double later = 0;  // passes
    while (later < 9 && fall > (later + 1) * most) later += 1;
    const double share = larger(fall / (later + 1.5), fall - later * most);
    const bool fits = found[2] <= steepest && found[3] <= deepest && asked > 1e-50 && start < 1e40;
    state[kIterations] = 0;
    state[kThreshold] = later > 0 ? start * exponential(-share) : asked;
    state[kResidual] = start;
    state[kMostIterations] = most_iterations;
    state[kDone] = fits && start > asked && most_iterations > 0 ? 0 : 1;
  }
};
PNP_ENTRY(split_reset)

// With z = K^-1 u in `work`: the step z, and the next u = work. Total: |r|^2, for g.
struct split_update : Pointwise<1> {
  InOut x;
  In diagonal;
  SinglePrecision u;
  SinglePrecision work;
  SinglePrecision potential;
  ScalarsIn state;
  PNP_INLINE bool idle() const { return state[kDone] != 0; }
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const float z = work[at], v = potential[at], weight = float(diagonal[at]);
    const float left = v * (u[at] / 2 - z);
    x[at] += z * inverse_root(weight);
    u[at] = work[at] = left * damping(v);
    totals.sum[0] = double(left) * (left * weight);
  }
};
PNP_ENTRY(split_update)
