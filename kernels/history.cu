// Polynomials through the earlier states of a multistep scheme. `history` holds `count` fields,
// `stride` apart. Each enters as its difference from `now`, so what stays constant is not rounded.
#include "cell.cuh"

// out = now + sum weight (earlier - now). A density is kept above `least` times its value now.
// Totals: the amount that the polynomial has, and the amount that is kept.
struct blend_history : Pointwise<2> {
  Table history;
  Index stride;
  Index count;
  ScalarsIn weights;
  In now;
  Index is_density;
  double least;
  FieldOrConstant fluid;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const Index place = at;
    const double last = now[at];
    double change = 0;
    PNP_ROLLED for (Index n = 0; n < count; ++n) change += weights[n] * (history[n * stride + place] - last);
    const double value = last + change, kept = is_density ? larger(value, least * last) : value;
    out[at] = real(kept);
    totals.sum[0] = fluid[at] * value;
    totals.sum[1] = fluid[at] * kept;
  }
};
PNP_ENTRY(blend_history)

// Totals: for three rows of weights, the largest |end - polynomial| over what `step_error` allows.
// The `allowance` has that kernel's `typical` and `most`.
struct history_error : Pointwise<0, 3> {
  Table history;
  Index stride;
  Index count;
  ScalarsIn weights;
  In now;
  In end;
  FieldOrConstant fluid;
  FieldOrConstant inverse_volume;
  ScalarsIn allowance;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const Index place = at;
    const double last = now[at], found = end[at];
    double misses[3] = {found - last, found - last, found - last};
    PNP_ROLLED for (Index n = 0; n < count; ++n) {
      const double change = history[n * stride + place] - last;
      PNP_UNROLL for (int row = 0; row < 3; ++row) misses[row] -= weights[row * count + n] * change;
    }
    const double scale = double(fluid[at]) * inverse_volume[at] / smaller(magnitude(found) + allowance[0], allowance[1]);
    PNP_UNROLL for (int row = 0; row < 3; ++row) totals.peak[row] = scale * magnitude(misses[row]);
  }
};
PNP_ENTRY(history_error)
