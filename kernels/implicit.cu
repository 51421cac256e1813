// Pieces of the nonlinear iteration and of step control.
#include "cell.cuh"
#include "operator.cuh"

// The local part of a step in psi is the one that ions answer by Boltzmann's law: minus their gain
// in charge, over their screening. It acts through an exponential, so beyond 1 it is cut to its
// logarithm. `gain` becomes that part, and `screening` what is kept of it.
// Total: the largest step that is left where there are ions.
struct damp_local : Pointwise<0, 1> {
  InOut gain;
  InOut screening;
  FieldOrConstant potential;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const bool ions = screening[at] > 0;
    const real local = -gain[at] / (ions ? screening[at] : real(1));
    const real size = larger(magnitude(local), real(1));
    const real kept = local * (1 + logarithm(size)) / size;
    gain[at] = local;
    screening[at] = kept;
    totals.peak[0] = zero_unless(ions, magnitude(potential[at] - local + kept));
  }
};
PNP_ENTRY(damp_local)

// Takes `share` of a relative change. What is not local is linear upwards and exponential
// downwards, so c neither leaps nor turns negative. With a `deepest` fall, it is linear down to that.
struct change_density : Pointwise<> {
  InOut density;
  In change;
  double valence;
  In local;
  In kept;
  double share;
  double deepest;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real rest = real(share) * (change[at] + real(valence) * local[at]);
    const real fall = smaller(rest, real(0)) * real(deepest > 0 ? 0 : 1);
    density[at] *= (1 + larger(real(-deepest), rest)) * exponential(fall - real(share * valence) * kept[at]);
  }
};
PNP_ENTRY(change_density)

// ln c, carried on in a straight line. c may grow no faster than Boltzmann's law and a straight
// line in c together allow, so that noise in a trace of ions is not blown up.
struct extrapolate_density : Pointwise<> {
  In now;
  In before;
  In potential;
  In potential_before;
  double valence;
  double extrapolation;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const bool known = now[at] > 0 && before[at] > 0;
    const real last = known ? now[at] : real(1), first = known ? before[at] : real(1);
    const real growth = real(extrapolation) * (logarithm(last) - logarithm(first));
    const real fall = real(extrapolation * valence) * (potential_before[at] - potential[at]);
    const real most = positive_part(fall) + logarithm(1 + real(magnitude(extrapolation)));
    out[at] = now[at] * exponential(smaller(growth, most));
  }
};
PNP_ENTRY(extrapolate_density)

// Ions and solvent should fill a cell exactly: total = packed + exp(-crowding) = 1.
// Of that total, 1 / `inverse` can change, and `vacant` is the solvent's share of this part.
// `mismatch` is the logarithm of the factor that this part needs to fill the room left to it.
// Totals: the largest packing, and the largest |ln total|.
struct packing_mismatch : Pointwise<0, 2> {
  In packed;
  In mobile;
  In crowding;
  Out mismatch;
  Out inverse;
  Out vacant;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real filled = packed[at], solvent = exponential(-crowding[at]);
    const real excess = logarithm(filled + solvent), per = reciprocal_or_zero(mobile[at] + solvent);
    const real room = larger(1 - (filled - mobile[at]), real(1e-30));
    mismatch[at] = -logarithm((mobile[at] + solvent) / room);
    inverse[at] = per;
    vacant[at] = solvent * per;
    totals.peak[0] = filled;
    totals.peak[1] = magnitude(excess);
  }
};
PNP_ENTRY(packing_mismatch)

// Total: the largest change of x that one cell's own residual asks for.
struct largest_correction : Stencil<0, 1> {
  In diagonal;
  Faces weights;
  In residual;
  PNP_INLINE void operator()(const Cell& cell, Totals& totals) const {
    totals.peak[0] =
        magnitude(residual[cell]) * reciprocal_or_zero(matrix_diagonal(cell, diagonal, weights));
  }
};
PNP_ENTRY(largest_correction)

// Total: the largest |end - start - (middle - start) / fraction| over its allowance,
// which is min(|end| + typical, most). A cut cell counts by its share of fluid.
struct step_error : Pointwise<0, 1> {
  In start;
  In middle;
  In end;
  FieldOrConstant fluid;
  FieldOrConstant inverse_volume;
  double fraction;
  double typical;
  double most;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const double first = start[at], last = end[at];
    const double bend = last - first - (middle[at] - first) / fraction;
    totals.peak[0] = double(fluid[at]) * inverse_volume[at] * magnitude(bend) /
                     smaller(magnitude(last) + typical, most);
  }
};
PNP_ENTRY(step_error)
