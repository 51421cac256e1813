// Pointwise pieces of the nonlinear iteration and of step control.
#include "cell.cuh"

// out = smooth + local. Where there are ions `local` acts through an exponential, so beyond 1 it
// is cut to its logarithm. Totals: |smooth + local|^2 (which shows a NaN), its largest magnitude,
// and the largest magnitude of `out` among ions.
struct damped_sum : Pointwise<1, 2> {
  FieldOrConstant smooth;
  In local;
  FieldOrConstant fluid;
  Out out;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real step = local[at], size = magnitude(step), whole = smooth[at] + step;
    const real kept = (1 + logarithm(larger(size, real(1)))) / larger(size, real(1));
    const real wet = fluid[at] > 0 ? real(1) : real(0);
    const real damped = smooth[at] + step * (1 - wet + wet * kept);
    out[at] = damped;
    totals.peak[1] = wet * magnitude(damped);
    totals.sum[0] = square(whole);
    totals.peak[0] = magnitude(whole);
  }
};
PNP_ENTRY(damped_sum)

// Ions and solvent should fill a cell exactly: mismatch = ln(packed + exp(-crowding)).
// `vacant` is the solvent's share of that total. Totals: largest packing and |mismatch|.
struct packing_mismatch : Pointwise<0, 2> {
  In packed;
  In crowding;
  Out mismatch;
  Out vacant;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real filled = packed[at], solvent = exponential(-crowding[at]);
    const real value = logarithm(filled + solvent);
    mismatch[at] = value;
    vacant[at] = solvent / (filled + solvent);
    totals.peak[0] = filled;
    totals.peak[1] = magnitude(value);
  }
};
PNP_ENTRY(packing_mismatch)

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
