// Charge density, and the numbers recorded at every step.
#include "cell.cuh"

// out = base + two species' charge. Totals: net charge, and the ions' charge without signs.
struct charge_density : Pointwise<2> {
  FieldOrConstant base;
  double first_valence;
  In first;
  double second_valence;
  In second;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const double one = first_valence * first[at], other = second_valence * second[at];
    const real value = real(one + other + base[at]);
    out[at] = value;
    totals.sum[0] = value;
    totals.sum[1] = magnitude(one) + magnitude(other);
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
    totals.sum[0] = c;
    totals.sum[1] = c * (entropy + external);
    totals.sum[2] = c * (1 + magnitude(entropy) + magnitude(external));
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
  FieldOrConstant kappa;
  Triple coupling;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real here = potential[cell];
    double stored = 0;
    real steepest = 0;
    PNP_AXES(axis) {
      const real jump = cell.linked[axis] * (potential[cell.high[axis]] - here);
      stored += coupling[axis] * square(jump) *
                harmonic_mean(kappa[cell], kappa[cell.high[axis]]);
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
