// Arithmetic on whole fields, and on lists of cells.
#include "cell.cuh"

// out = a x + b y + c z
struct combine : Pointwise<> {
  Out out;
  double a;
  FieldOrConstant x;
  double b;
  FieldOrConstant y;
  double c;
  FieldOrConstant z;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    out[at] = real(a * x[at] + b * y[at] + c * z[at]);
  }
};
PNP_ENTRY(combine)

// Totals: sum, sum of squares, sum of magnitudes, largest value, minus the smallest.
struct statistics : Pointwise<3, 2> {
  In x;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const double value = x[at];
    totals.sum[0] = value;
    totals.sum[1] = square(value);
    totals.sum[2] = magnitude(value);
    totals.peak[0] = value;
    totals.peak[1] = -value;
  }
};
PNP_ENTRY(statistics)

// out = base + scale x y
struct multiply_add : Pointwise<> {
  Out out;
  FieldOrConstant base;
  double scale;
  FieldOrConstant x;
  FieldOrConstant y;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    out[at] = base[at] + real(scale) * x[at] * y[at];
  }
};
PNP_ENTRY(multiply_add)

// x = 0 wherever `keep` is, even if x is NaN there.
struct keep_where : Pointwise<> {
  InOut x;
  In keep;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const real value = x[at];
    x[at] = keep[at] != 0 ? value : real(0);
  }
};
PNP_ENTRY(keep_where)

struct dot : Pointwise<1> {
  In x;
  In y;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    totals.sum[0] = double(x[at]) * y[at];
  }
};
PNP_ENTRY(dot)

// x = max(x, 0). Totals: the weighted sum before, and after.
struct drop_negative : Pointwise<2> {
  InOut x;
  FieldOrConstant weight;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real before = x[at], after = positive_part(before);
    x[at] = after;
    totals.sum[0] = double(before) * weight[at];
    totals.sum[1] = double(after) * weight[at];
  }
};
PNP_ENTRY(drop_negative)

// weights = scale * aperture * harmonic mean of the coefficient in the two cells
struct face_conductances : Stencil<> {
  FacesOut weights;
  FieldOrConstant coefficient;
  FacesOrConstants apertures;
  Triple scale;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    PNP_AXES(axis) {
      const real mean = apertures[axis][cell] *
                        harmonic_mean(coefficient[cell], coefficient[cell.high[axis]]);
      weights[axis][cell] = cell.linked[axis] * real(scale[axis]) * mean;
    }
  }
};
PNP_ENTRY(face_conductances)

// out[cells] += scale * values * factor[cells]; a cell appears at most once in a list.
struct scatter_add : Pointwise<> {
  Indices cells;
  In values;
  double scale;
  TableOrConstant factor;
  TableOut out;
  PNP_INLINE void operator()(const Site& face, Totals&) const {
    const Index at = cells[face];
    out[at] += real(scale) * values[face] * factor.flat(at);
  }
};
PNP_ENTRY(scatter_add)
