// A species' flows, linearised. With w = dc / c and u = w + dS, the flow across a face changes by
// flow (rest w_here + slope w_there) - weight (u_there - u_here), where rest + slope = 1.
// The `tilt` is the smaller of those two, which float32 can hold: slope, or minus rest.
#include "cell.cuh"
#include "means.cuh"

struct face_response : Stencil<> {
  InWithGhosts energy;
  InWithGhosts density;
  FieldOrConstant diffusivity;
  FieldOrConstant fluid;
  FacesOrConstants apertures;
  Index mean;
  Triple scale;
  FacesOut weights;
  FacesOut flows;
  SingleFaces tilts;
  static constexpr bool has_voids = true;
  PNP_INLINE bool is_void(const Site& at) const { return fluid[at] == 0; }
  PNP_INLINE void clear(const Site& at) const {
    PNP_AXES(axis) weights[axis][at] = flows[axis][at] = tilts[axis][at] = 0;
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    PNP_AXES(axis) {
      const real open =
          real(scale[axis]) * face_diffusivity(cell, axis, diffusivity, fluid, apertures);
      const real rise = zero_unless(open > 0, energy[cell.high[axis]] - energy[cell]);
      const FaceRates rates(mean, rise);
      const real leaving = open * rates.forth * density[cell];
      const real arriving = open * rates.back * density[cell.high[axis]];
      weights[axis][cell] = rates.slope * leaving + rates.rest * arriving;
      flows[axis][cell] = leaving - arriving;
      tilts[axis][cell] = float(rates.slope <= rates.rest ? rates.slope : -larger(rates.rest, real(1e-37)));
    }
  }
};
PNP_ENTRY(face_response)

// out = base - storage amount w - the change of the cell's outflow.
// `current` loses `carried` times the same, but for the storage that `shared_storage` stands for.
struct linear_outflow : Stencil<> {
  Faces weights;
  Faces flows;
  SingleFacesIn tilts;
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
    const real tilt = tilts[axis][low], near = change[low], far = change[high];
    return flows[axis][low] * ((tilt < 0 ? far : near) + tilt * (far - near)) - weights[axis][low] * rise;
  }
  PNP_INLINE void operator()(const Cell& cell, Totals&) const {
    real outflow = 0;
    PNP_AXES(axis) outflow += flow(axis, cell, cell.high[axis]) - flow(axis, cell.low[axis], cell);
    const real gained = amount[cell] * change[cell];
    out[cell] = base[cell] - storage[cell] * gained - outflow;
    current[cell] -= real(carried) * (outflow + (storage[cell] - real(shared_storage)) * gained);
  }
};
PNP_ENTRY(linear_outflow)

// On a reservoir's faces: what leaves the cell, and the weight that ties it to the reservoir.
struct reservoir_response : Pointwise<> {
  Indices cells;
  In supply;
  In drain;
  In rises;
  Index mean;
  Table density;
  Out leaving;
  Out ties;
  PNP_INLINE void operator()(const Site& face, Totals&) const {
    const real out = drain[face] * density[cells[face]], in = supply[face];
    const FaceRates rates(mean, out + in > 0 ? rises[face] : real(0));
    leaving[face] = out;
    ties[face] = rates.slope * out + rates.rest * in;
  }
};
PNP_ENTRY(reservoir_response)

// As `linear_outflow`, for those faces. Their own potential follows the cell's, but for the
// share `grip` of it.
struct linear_drain : Pointwise<> {
  Indices cells;
  In leaving;
  In ties;
  In grip;
  Table change;
  double valence;
  TableOrConstant potential;
  TableOrConstant crowding;
  TableOut out;
  double carried;
  TableOut current;
  PNP_INLINE void operator()(const Site& face, Totals&) const {
    const Index at = cells[face];
    const real fall = real(valence) * grip[face] * potential.flat(at) + crowding.flat(at);
    const real outflow = leaving[face] * change[at] + ties[face] * fall;
    out[at] -= outflow;
    current[at] -= real(carried) * outflow;
  }
};
PNP_ENTRY(linear_drain)
