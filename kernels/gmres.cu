// GMRES, whose vectors are float32 in either precision.
#include "cell.cuh"

// A step of modified Gram-Schmidt: vector -= overlap[0] previous. Totals: vector.next, |vector|^2.
struct gmres_project : Pointwise<2> {
  SinglePrecision vector;
  Scalars overlap;
  SinglePrecision previous;
  SinglePrecision next;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const float left = vector[at] - float(overlap[0]) * previous[at];
    vector[at] = left;
    totals.sum[0] = double(left) * next[at];
    totals.sum[1] = square(left);
  }
};
PNP_ENTRY(gmres_project)

// vector = copy = scale vector
struct gmres_keep : Pointwise<> {
  SinglePrecision vector;
  double scale;
  SinglePrecision copy;
  PNP_INLINE void operator()(const Site& at, Totals&) const {
    const float value = float(scale * vector[at]);
    vector[at] = value;
    copy[at] = value;
  }
};
PNP_ENTRY(gmres_keep)

// part = sign x a b, where a b is the weight of x in the norm. Total: the largest |part|.
struct gmres_pack : Pointwise<0, 1> {
  In x;
  double sign;
  FieldOrConstant a;
  FieldOrConstant b;
  SinglePrecision part;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real value = real(sign) * x[at] * (a[at] * b[at]);
    part[at] = float(value);
    totals.peak[0] = magnitude(value);
  }
};
PNP_ENTRY(gmres_pack)

// x = part / (a b), or 0 where that weight is too small for float32 to have kept x.
struct gmres_unpack : Pointwise<0, 1> {
  SinglePrecision part;
  FieldOrConstant a;
  FieldOrConstant b;
  Out x;
  PNP_INLINE void operator()(const Site& at, Totals& totals) const {
    const real weight = a[at] * b[at], value = part[at];
    const bool kept = weight > real(1e-25);
    x[at] = (kept ? value : real(0)) / (kept ? weight : real(1));
    totals.peak[0] = magnitude(value);
  }
};
PNP_ENTRY(gmres_unpack)
