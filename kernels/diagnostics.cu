// Charge density, and the numbers recorded at every step.
#include "cell.cuh"

// out = base + two species' charge in the fluid. Totals: net charge, and the ions' charge without signs.
struct charge_density : Pointwise<2> {
  FieldOrConstant base;
  double first_valence;
  In first;
  double second_valence;
  In second;
  FieldOrConstant fluid;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    // The ions cancel before they are weighted, which keeps the net charge of a large cell.
    const double one = first_valence * first[at], other = second_valence * second[at];
    const real value = real((one + other) * fluid[at] + base[at]);
    out[at] = value;
    totals.sum[0] = value;
    totals.sum[1] = (magnitude(one) + magnitude(other)) * fluid[at];
  }
};
PNP_ENTRY(charge_density)

// Totals: mass, c (ln c + valence psi + excess), the terms' magnitudes, largest c, minus smallest.
struct species_totals : Pointwise<3, 2> {
  In density;
  double valence;
  In potential;
  FieldOrConstant excess;
  FieldOrConstant fluid;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real c = density[at];
    const double entropy = logarithm(c > 0 ? c : real(1));
    const double external = valence * potential[at] + excess[at];
    const double amount = double(c) * fluid[at];
    totals.sum[0] = amount;
    totals.sum[1] = amount * (entropy + external);
    totals.sum[2] = amount * (1 + magnitude(entropy) + magnitude(external));
    totals.peak[0] = c;
    totals.peak[1] = fluid[at] > 0 ? -double(c) : kLowest;
  }
};
PNP_ENTRY(species_totals)

// Totals: fixed_charge psi, kappa |grad psi|^2 / 2, |psi - psi_before|^2, largest |psi|, and the
// largest jump of psi across a face.
struct field_totals : Stencil<3, 2> {
  InWithGhosts potential;
  In potential_before;
  FieldOrConstant fixed_charge;
  FacesOrConstants weights;
  Triple scale;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real here = potential[cell];
    double stored = 0;
    real steepest = 0;
    PNP_AXES(axis) {
      const real jump = cell.linked[axis] * (potential[cell.high[axis]] - here);
      stored += scale[axis] * square(jump) * weights[axis][cell];
      steepest = larger(magnitude(jump), steepest);
    }
    totals.sum[0] = double(fixed_charge[cell]) * here;
    totals.sum[1] = stored / 2;
    totals.sum[2] = square(here - potential_before[cell]);
    totals.peak[0] = magnitude(here);
    totals.peak[1] = steepest;
  }
};
PNP_ENTRY(field_totals)

// Total: the solvent's entropy, (count / packed) ((1 - packed) ln(1 - packed) + packed).
struct crowding_energy : Pointwise<1> {
  In packed;
  In count;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const double filled = packed[at], left = 1 - filled;
    const double full = (left * logarithm(left > 0 ? left : 1.0) + filled) / filled;
    const double dilute = filled * (1. / 2 + filled * (1. / 6 + filled * (1. / 12 + filled / 20)));
    totals.sum[0] = count[at] * (filled > 1e-3 ? full : dilute);
  }
};
PNP_ENTRY(crowding_energy)

// How well double layers are resolved. `out` is (h / Debye length)^2, with h the fluid's width across
// the layer, where the ions' charge bends psi by more than `least_bend`; elsewhere it is 0.
// `widths` are in units of `unit`. Totals: the unsigned charge, and that weighted by min(out, most).
struct layer_resolution : Stencil<2> {
  InWithGhosts charge;
  In screening;
  FieldOrConstant kappa;
  FieldOrConstant fluid;
  FieldOrConstant inverse_volume;
  Tables widths;
  Tables linked_below;
  double unit;
  double least_bend;
  double least_imbalance;
  double most;
  Out out;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const double here = charge[cell];
    double steps = 0, slopes = 0;
    PNP_AXES(axis) {
      const Place low = cell.low[axis], high = cell.high[axis];
      const double up = fluid[high] > 0 ? cell.linked[axis] * square(charge[high] - here) : 0.0;
      const double down = fluid[low] > 0 ? square(charge[low] - here) : 0.0;
      const double step = along(linked_below, axis, cell) > 0 ? larger(up, down) : up;
      steps += step;
      slopes += step / square(along(widths, axis, cell));
    }
    const double scale = square(unit * fluid[cell] * inverse_volume[cell]);
    const double reach = slopes > 0 && fluid[cell] > 0 ? steps / slopes * scale / kappa[cell] : 0.0;
    const bool is_layer = magnitude(here) * reach > least_bend &&
                          magnitude(here) > least_imbalance * screening[cell];
    const double ratio = is_layer ? reach * screening[cell] : 0.0;
    out[cell] = real(ratio);
    totals.sum[0] = magnitude(here) * fluid[cell];
    totals.sum[1] = totals.sum[0] * smaller(ratio, most);
  }
};
PNP_ENTRY(layer_resolution)
