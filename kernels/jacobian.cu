// A species' flows, linearised. With w = dc / c and u = w + dS, the flow across a face changes by
// flow (rest w_here + slope w_there) - weight (u_there - u_here), where rest + slope = 1.
// Float32 can hold the two flux derivatives: the `drift`, which is flow / weight, and the
// `upwinding`, which is slope or minus rest, whichever is the smaller.
#include "cell.cuh"
#include "means.cuh"

// Sets one face's outputs, and returns its flow.
template <typename Kernel>
PNP_INLINE real respond(const Kernel& of, const Cell& cell, int axis, real open, const FaceRates& rates) {
  const real leaving = open * rates.forth * of.density[cell];
  const real arriving = open * rates.back * of.density[cell.high[axis]];
  const real flow = leaving - arriving;
  const real weight = larger(real(1e-30) * magnitude(flow), rates.slope * leaving + rates.rest * arriving);
  of.weights[axis][cell] = weight;
  of.flows[axis][cell] = flow;
  of.drifts[axis][cell] = float(zero_unless(weight > 0, flow / weight));
  of.upwinding[axis][cell] = float(rates.slope <= rates.rest ? rates.slope : -larger(rates.rest, real(1e-37)));
  return flow;
}

struct face_response : Stencil<> {
  InWithGhosts energy;
  InWithGhosts density;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  Triple scale;
  ScalarsIn step;
  FacesOut weights;
  FacesOut flows;
  SingleFaces drifts;
  SingleFaces upwinding;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return fluid[at] == 0; }
  PNP_INLINE void clear(const Site& at) const {
    PNP_AXES(axis) weights[axis][at] = flows[axis][at] = drifts[axis][at] = upwinding[axis][at] = 0;
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    PNP_AXES(axis) {
      const real open =
          real(step[0] * scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real rise = zero_unless(open > 0, energy[cell.high[axis]] - energy[cell]);
      respond(*this, cell, axis, open, FaceRates(mean, rise));
    }
  }
};
PNP_ENTRY(face_response)

// The same with `TiltedRates`. `tilts` get the derivative of each flow by the rise of ln I, over its weight.
struct tilted_face_response : Stencil<> {
  InWithGhosts energy;
  InWithGhosts density;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  Triple scale;
  ScalarsIn step;
  FieldOrConstant dilution;
  Tables fades;
  FacesOut weights;
  FacesOut flows;
  SingleFaces drifts;
  SingleFaces upwinding;
  SingleFaces tilts;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    PNP_AXES(axis) {
      const real open =
          real(step[0] * scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real rise = zero_unless(open > 0, energy[cell.high[axis]] - energy[cell]);
      const TiltedRates rates(mean, rise, zero_unless(open > 0, face_tilt(cell, axis, dilution, fades)));
      const real flow = respond(*this, cell, axis, open, rates), weight = weights[axis][cell];
      tilts[axis][cell] = float(zero_unless(weight > 0, flow / weight) * rates.by_tilt * along(fades, axis, cell));
    }
  }
};
PNP_ENTRY(tilted_face_response)

// out = base - storage gained - outflow.
// `current` loses `carried` times the same, but for the storage that `shared_storage` stands for.
template <typename Kernel>
PNP_INLINE void subtract_losses(const Kernel& of, const Cell& cell, real gained, real outflow) {
  const real storage = of.storage[cell];
  of.out[cell] = of.base[cell] - storage * gained - outflow;
  of.current[cell] -= real(of.carried) * (outflow + (storage - real(of.shared_storage)) * gained);
}

// For the amounts and flows themselves.
struct net_outflow : Stencil<> {
  Faces flows;
  In amount;
  FieldOrConstant storage;
  FieldOrConstant base;
  Out out;
  double shared_storage;
  double carried;
  InOut current;
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real outflow = 0;
    PNP_AXES(axis) outflow += flows[axis][cell] - flows[axis][cell.low[axis]];
    subtract_losses(*this, cell, amount[cell], outflow);
  }
};
PNP_ENTRY(net_outflow)

// For their changes.
struct linear_outflow : Stencil<> {
  Faces weights;
  SingleFacesIn drifts;
  SingleFacesIn upwinding;
  InWithGhosts change;
  double valence;
  FieldOrConstant potential;
  FieldOrConstant crowding;
  In amount;
  FieldOrConstant storage;
  FieldOrConstant base;
  Out out;
  double shared_storage;
  double carried;
  InOut current;
  FieldOrConstant fluid;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return fluid[at] == 0; }
  PNP_INLINE void clear(const Site& at) const { out[at] = base[at]; }
  PNP_INLINE real flow(int axis, const Place& low, const Place& high) const {
    const real rise = (change[high] - change[low]) + (crowding[high] - crowding[low]) +
                      real(valence) * (potential[high] - potential[low]);
    const real share = upwinding[axis][low], near = change[low], far = change[high];
    return weights[axis][low] * (drifts[axis][low] * ((share < 0 ? far : near) + share * (far - near)) - rise);
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real outflow = 0;
    PNP_AXES(axis) outflow += flow(axis, cell, cell.high[axis]) - flow(axis, cell.low[axis], cell);
    subtract_losses(*this, cell, amount[cell] * change[cell], outflow);
  }
};
PNP_ENTRY(linear_outflow)

// Subtracts the outflow that a `change` of ln I makes, and `carried` times that from `current`.
struct tilted_outflow : Stencil<> {
  Faces weights;
  SingleFacesIn tilts;
  InWithGhosts change;
  InOut out;
  double carried;
  InOut current;
  PNP_INLINE real flow(int axis, const Place& low, const Place& high) const {
    return weights[axis][low] * tilts[axis][low] * (change[high] - change[low]);
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real outflow = 0;
    PNP_AXES(axis) outflow += flow(axis, cell, cell.high[axis]) - flow(axis, cell.low[axis], cell);
    out[cell] -= outflow;
    current[cell] -= real(carried) * outflow;
  }
};
PNP_ENTRY(tilted_outflow)

// As `linear_outflow`, for a reservoir's faces. Of the change in the cell's potential less the
// terminal's `rise`, the share `robin_weight` falls across the half cell. Total: the inflow's change.
struct linear_drain : Pointwise<1> {
  Indices cells;
  In leaving;
  In conductance;
  In robin_weight;
  FieldOrConstant rise;
  TableOrConstant change;
  double valence;
  TableOrConstant potential;
  TableOrConstant crowding;
  TableOut out;
  double carried;
  TableOut current;
  PNP_INLINE void operator()(const Site& face, Totals& totals) const {
    const Index at = cells[face];
    const real across = robin_weight[face] * (potential.flat(at) - rise[face]);
    const real fall = real(valence) * across + crowding.flat(at);
    const real outflow = leaving[face] * change.flat(at) + conductance[face] * fall;
    out[at] -= outflow;
    current[at] -= real(carried) * outflow;
    totals.sum[0] = -outflow;
  }
};
PNP_ENTRY(linear_drain)
