// One species' step with S frozen, in the Slotboom variable g = c exp(S - shift).
#include "cell.cuh"
#include "means.cuh"

// S = valence psi + excess + crowding. Totals: its largest value and minus its smallest.
struct potential_energy : Pointwise<0, 2> {
  double valence;
  In potential;
  FieldOrConstant excess;
  FieldOrConstant crowding;
  FieldOrConstant fluid;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real value = real(valence) * potential[at] + excess[at] + crowding[at];
    const bool wet = fluid[at] > 0;
    out[at] = value;
    totals.peak[0] = wet ? double(value) : kLowest;
    totals.peak[1] = wet ? -double(value) : kLowest;
  }
};
PNP_ENTRY(potential_energy)

// The operator, and g for the guess c = guess + extrapolation (guess - guess_before).
struct assemble : Stencil<> {
  InWithGhosts energy;
  double shift;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  FieldOrConstant storage;
  Triple scale;
  In guess;
  In guess_before;
  double extrapolation;
  Out boltzmann;
  Out diagonal;
  FacesOut weights;
  Out slotboom;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return fluid[at] == 0; }
  PNP_INLINE void clear(const Site& at) const {
    PNP_AXES(axis) weights[axis][at] = 0;
    boltzmann[at] = diagonal[at] = slotboom[at] = 0;
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    const real here = energy[cell], factor = exponential(real(shift) - here);
    const bool wet = fluid[cell] > 0;
    const real start = guess[cell] + real(extrapolation) * (guess[cell] - guess_before[cell]);
    PNP_AXES(axis) {
      const real open =
          real(scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real mobility = face_mobility(mean, factor, energy[cell.high[axis]] - here);
      weights[axis][cell] = zero_unless(open > 0, open * mobility);
    }
    boltzmann[cell] = zero_unless(wet, factor);
    diagonal[cell] = zero_unless(wet, storage[cell] * fluid[cell] * factor);
    slotboom[cell] = zero_unless(wet, positive_part(start) / factor);
  }
};
PNP_ENTRY(assemble)

// The same in a third of the instructions, for the entropic mean in a uniform medium, with a
// storage of 1 and an S that spans under half of what the precision carries. `scale` includes D.
struct assemble_uniform : Stencil<> {
  InWithGhosts energy;
  double shift;
  Triple scale;
  In guess;
  In guess_before;
  double extrapolation;
  Out diagonal;
  FacesOut weights;
  Out slotboom;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    const real here = energy[cell], factor = Exponential(real(shift) - here).value();
    const real start = guess[cell] + real(extrapolation) * (guess[cell] - guess_before[cell]);
    real mobility[3];
    PNP_AXES(axis) mobility[axis] = factor * bernoulli(energy[cell.high[axis]] - here);
    PNP_AXES(axis) weights[axis][cell] = cell.linked[axis] * real(scale[axis]) * mobility[axis];
    diagonal[cell] = factor;
    slotboom[cell] = positive_part(start) * moderate_reciprocal(factor);
  }
};
PNP_ENTRY(assemble_uniform)

// A Jacobi sweep from max(g, 0). The exact g is non-negative, so this moves no cell away from
// it, and the result is a sum of non-negative terms unless the right side itself is negative.
// Totals: sum of rhs, sum of diagonal * out; and of the g that came in, |r|^2, |diag g|^2 and the
// sum of what |r| has beyond `rounding` times diag g.
struct positivity_sweep : Stencil<5> {
  In diagonal;
  Faces weights;
  FieldOrConstant row_scale;
  In rhs;
  InWithGhosts slotboom;
  double rounding;
  Out out;
  static constexpr int fewest_blocks = 4;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real given = rhs[cell], here = slotboom[cell], scale = row_scale[cell];
    real diag = diagonal[cell], gathered = given, left = given - diag * here;
    PNP_AXES(axis) {
      const real up = weights[axis][cell], above = slotboom[cell.high[axis]];
      const real down = weights[axis][cell.low[axis]], below = slotboom[cell.low[axis]];
      diag += up + down;
      gathered = gathered + up * positive_part(above) + down * positive_part(below);
      left = left + up * (above - here) + down * (below - here);
    }
    const real value = diag == 0 ? real(0) : quick_quotient(gathered, diag);
    const real excess = magnitude(left) - real(rounding) * magnitude(diag * here);
    totals.sum[0] = widened(given);
    totals.sum[1] = widened(diagonal[cell]) * widened(value);
    totals.sum[2] = square(widened(left * scale));
    totals.sum[3] = square(widened(diag * here * scale));
    totals.sum[4] = widened(positive_part(excess));
    out[cell] = value;
  }
};
PNP_ENTRY(positivity_sweep)

// The same sweep on c itself, for an S whose exponential does not fit. The operator is that
// of S = 0. Totals: as for `positivity_sweep`.
struct drift_sweep : Stencil<5> {
  InWithGhosts energy;
  In diagonal;
  Faces weights;
  Index mean;
  FieldOrConstant row_scale;
  In rhs;
  InWithGhosts density;
  double rounding;
  Out out;
  PNP_INLINE void add(real open, const Cell& cell, const Place& other, real& diag, real& gathered) const {
    const FaceRates rates(mean, zero_unless(open > 0, energy[other] - energy[cell]));
    diag += open * rates.forth;
    gathered += open * rates.back * density[other];
  }
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    real diag = diagonal[cell], gathered = rhs[cell];
    PNP_AXES(axis) {
      add(weights[axis][cell], cell, cell.high[axis], diag, gathered);
      add(weights[axis][cell.low[axis]], cell, cell.low[axis], diag, gathered);
    }
    const real value = gathered * reciprocal_or_zero(diag), gross = diag * density[cell];
    totals.sum[0] = rhs[cell];
    totals.sum[1] = double(diagonal[cell]) * value;
    totals.sum[2] = square(double(gathered - gross) * row_scale[cell]);
    totals.sum[3] = square(double(gross) * row_scale[cell]);
    totals.sum[4] = positive_part(magnitude(gathered - gross) - real(rounding) * magnitude(gross));
    out[cell] = value;
  }
};
PNP_ENTRY(drift_sweep)

// c = factor exp(shift - S) g. Totals: sum of c, minus the smallest c.
struct concentration : Pointwise<1, 1> {
  double factor;
  In boltzmann;
  In slotboom;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real value = real(factor * boltzmann[at] * slotboom[at]);
    out[at] = value;
    totals.sum[0] = value;
    totals.peak[0] = -value;
  }
};
PNP_ENTRY(concentration)

// N on each upper face, times its area over a unit cell's.
// Total: the dissipation, sum of -N . grad(ln g).
struct face_flux : Stencil<1> {
  InWithGhosts energy;
  InWithGhosts density;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  Triple inverse_distance;
  FieldOrConstant dilution;
  Tables fades;
  FacesOut flux;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real near = density[cell];
    double dissipation = 0;
    PNP_AXES(axis) {
      const real far = density[cell.high[axis]], rise = energy[cell.high[axis]] - energy[cell];
      const real inverse = real(inverse_distance[axis]);
      const real open = inverse * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const TiltedRates rates(mean, rise, zero_unless(open > 0, face_tilt(cell, axis, dilution, fades)));
      const real net = rates.forth * near - rates.back * far;
      const real value = zero_unless(open > 0, open * net);
      const real fall = logarithm(near) - logarithm(far) - rise;
      flux[axis][cell] = value;
      dissipation += open > 0 && near > 0 && far > 0 ? double(value) * fall * inverse : 0.0;
    }
    totals.sum[0] = dissipation;
  }
};
PNP_ENTRY(face_flux)
