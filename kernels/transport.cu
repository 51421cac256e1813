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

// D times the face's open area / distance. `fluid` is the volume that ions can fill in a cell.
PNP_INLINE real face_diffusivity(const Cell& cell, int axis, const FieldOrConstant& diffusivity,
                                 const FieldOrConstant& fluid, const FacesOrConstants& apertures) {
  const Place far = cell.high[axis];
  const real open = cell.linked[axis] * apertures[axis][cell];
  const real mean = harmonic_mean(diffusivity[cell], diffusivity[far]);
  return smaller(fluid[cell], fluid[far]) > 0 ? open * mean : real(0);
}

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
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    const real here = energy[cell], factor = exponential(real(shift) - here);
    const bool wet = fluid[cell] > 0;
    const real start = guess[cell] + real(extrapolation) * (guess[cell] - guess_before[cell]);
    PNP_AXES(axis) {
      const real open =
          real(scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real mobility = face_mobility(mean, factor, energy[cell.high[axis]] - here);
      weights[axis][cell] = open > 0 ? open * mobility : real(0);
    }
    boltzmann[cell] = wet ? factor : real(0);
    diagonal[cell] = wet ? storage[cell] * fluid[cell] * factor : real(0);
    slotboom[cell] = wet ? positive_part(start) / factor : real(0);
  }
};
PNP_ENTRY(assemble)

// A Jacobi sweep from max(g, 0). The exact g is non-negative, so this moves no cell away from
// it, and the result is a sum of non-negative terms unless the right side itself is negative.
// Totals: sum of rhs, sum of diagonal * out, |r|^2 and |diag g|^2 of the g that came in.
struct positivity_sweep : Stencil<4> {
  In diagonal;
  Faces weights;
  FieldOrConstant row_scale;
  In rhs;
  InWithGhosts slotboom;
  Out out;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real given = rhs[cell], here = slotboom[cell];
    real diag = diagonal[cell], gathered = given, product = diag * here;
    PNP_AXES(axis) {
      const real up = weights[axis][cell], above = slotboom[cell.high[axis]];
      const real down = weights[axis][cell.low[axis]], below = slotboom[cell.low[axis]];
      diag += up + down;
      gathered += up * positive_part(above) + down * positive_part(below);
      product += up * (here - above) + down * (here - below);
    }
    const real value = diag == 0 ? real(0) : gathered / diag;
    totals.sum[0] = given;
    totals.sum[1] = double(diagonal[cell]) * value;
    totals.sum[2] = square(double(given - product) * row_scale[cell]);
    totals.sum[3] = square(double(diag * here) * row_scale[cell]);
    out[cell] = value;
  }
};
PNP_ENTRY(positivity_sweep)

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
  FacesOut flux;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    const real near = density[cell];
    double dissipation = 0;
    PNP_AXES(axis) {
      const real far = density[cell.high[axis]], rise = energy[cell.high[axis]] - energy[cell];
      const real inverse = real(inverse_distance[axis]);
      const real open = inverse * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real net = face_mobility(mean, near, rise) - face_mobility(mean, far, -rise);
      const real value = open > 0 ? open * net : real(0);
      const real fall = logarithm(near) - logarithm(far) - rise;
      flux[axis][cell] = value;
      dissipation += open > 0 && near > 0 && far > 0 ? double(value) * fall * inverse : 0.0;
    }
    totals.sum[0] = dissipation;
  }
};
PNP_ENTRY(face_flux)
