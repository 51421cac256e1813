// Hartley transforms for the `cpu` backend, in place. Each vector lane takes a line of its own.
//
// Two sets of real lines travel as the real and the imaginary part of one complex FFT, and are parted
// again by symmetry. The result is twice the Hartley transform, which is its own inverse but for n.
#include <utility>
#include <vector>

using real = PNP_REAL;
using Index = long long;

#if defined(PNP_VECTOR_BYTES)
constexpr int kBytes = PNP_VECTOR_BYTES;
#elif defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif
constexpr int kLanes = kBytes / sizeof(real), kLines = 2 * kLanes;
typedef real Lanes __attribute__((vector_size(kBytes)));
typedef Lanes LooseLanes __attribute__((aligned(sizeof(real)), may_alias));
#define PNP_INLINE inline __attribute__((always_inline))
#define PNP_UNROLL _Pragma("GCC unroll 16")

// It is copied by its parts, since as a whole the compiler would move it in small pieces.
struct Complex {
  Lanes re, im;
  Complex() = default;
  PNP_INLINE Complex(Lanes first, Lanes second) : re(first), im(second) {}
  PNP_INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
  PNP_INLINE void operator=(const Complex& other) { re = other.re, im = other.im; }
};

// Of one axis. gpu_pnp/backends/hartley.py makes it.
struct Plan {
  Index length;
  const Index* radices;  // ending in 0
  const Index* places;   // where the passes leave each wave
  const real* roots;     // exp(-2 pi i k / length), as pairs
};

PNP_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
PNP_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
PNP_INLINE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
PNP_INLINE Complex turned(Complex a, const real* root) {
  return {a.re * root[0] - a.im * root[1], a.re * root[1] + a.im * root[0]};
}

template <int Radix>
PNP_INLINE void small_transform(Complex* x, const Plan& plan) {
  if constexpr (Radix == 2) {
    const Complex sum = x[0] + x[1];
    x[1] = x[0] - x[1], x[0] = sum;
  } else if constexpr (Radix == 4) {
    const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = times_minus_i(x[1] - x[3]);
    x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
  } else if constexpr (Radix == 8) {
    Complex even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    small_transform<4>(even, plan), small_transform<4>(odd, plan);
    const real half = real(0.70710678118654752);
    odd[1] = {(odd[1].re + odd[1].im) * half, (odd[1].im - odd[1].re) * half};
    odd[2] = times_minus_i(odd[2]);
    odd[3] = {(odd[3].im - odd[3].re) * half, (odd[3].re + odd[3].im) * -half};
    PNP_UNROLL for (int k = 0; k < 4; ++k) x[k] = even[k] + odd[k], x[k + 4] = even[k] - odd[k];
  } else {
    Complex sums[Radix];
    PNP_UNROLL for (int k = 0; k < Radix; ++k) {
      sums[k] = x[0];
      PNP_UNROLL for (int n = 1; n < Radix; ++n)
        sums[k] = sums[k] + (k ? turned(x[n], plan.roots + 2 * (plan.length / Radix) * (k * n % Radix)) : x[n]);
    }
    PNP_UNROLL for (int k = 0; k < Radix; ++k) x[k] = sums[k];
  }
}

// Splits each transform of `span` values into `Radix` shorter ones, by decimation in frequency.
template <int Radix>
void split(Complex* values, const Plan& plan, Index span) {
  const Index part = span / Radix, step = 2 * (plan.length / span);
  for (Complex* first = values; first < values + plan.length; first += span)
    for (Index j = 0; j < part; ++j) {
      Complex x[Radix];
      PNP_UNROLL for (int n = 0; n < Radix; ++n) x[n] = first[j + n * part];
      small_transform<Radix>(x, plan);
      PNP_UNROLL for (int k = 0; k < Radix; ++k)
        first[j + k * part] = j && k ? turned(x[k], plan.roots + step * j * k) : x[k];
    }
}

static void fourier(Complex* values, const Plan& plan) {
  Index span = plan.length;
  for (const Index* radix = plan.radices; *radix; span /= *radix++)
    (*radix == 8 ? split<8> : *radix == 4 ? split<4> : *radix == 2 ? split<2> : *radix == 3 ? split<3> : split<5>)(values, plan, span);
}

// Entry k of both sets of lines.
PNP_INLINE Complex parted(const Complex* waves, const Plan& plan, Index k) {
  const Complex z = waves[plan.places[k]], mirror = waves[plan.places[k ? plan.length - k : 0]];
  const Lanes even = z.re + mirror.im, odd = mirror.re - z.im;
  return {even + odd, even - odd};
}

// Of the first `count` lanes, which may be none or more than all.
PNP_INLINE Lanes load(const real* from, Index count) {
  if (count >= kLanes) return *reinterpret_cast<const LooseLanes*>(from);
  real part[kLanes] = {};
  for (Index n = 0; n < count; ++n) part[n] = from[n];
  return *reinterpret_cast<const LooseLanes*>(part);
}

PNP_INLINE void store(real* to, Index count, Lanes value) {
  if (count >= kLanes) *reinterpret_cast<LooseLanes*>(to) = value;
  else
    for (Index n = 0; n < count; ++n) to[n] = value[n];
}

// Shuffles are cheapest within each 16 bytes of a vector, and between whole such parts.
constexpr int kPart = 16 / sizeof(real);

// Which lane of two vectors, side by side, goes to `lane` of the `half`th result. Under kPart, the
// parts are zipped. From there on, runs of `width` lanes change places.
constexpr int source_of(int width, int half, int lane) {
  if (width < kPart) return lane / kPart * kPart + half * kPart / 2 + lane % kPart / 2 + lane % 2 * kLanes;
  return (lane & width ? kLanes + lane - width : lane) + half * width;
}

template <int Width, int Half, int... Lane>
PNP_INLINE Lanes shuffled(Lanes a, Lanes b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(a, b, source_of(Width, Half, Lane)...);
#else
  return Lanes{(source_of(Width, Half, Lane) < kLanes ? a : b)[source_of(Width, Half, Lane) % kLanes]...};
#endif
}

template <int Width = 1>
PNP_INLINE void transpose(Lanes* rows) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  constexpr int apart = Width < kPart ? kPart / 2 : Width;
  Lanes mixed[kLanes];
  PNP_UNROLL for (int n = 0; n < kLanes; ++n) {
    if (n & apart) continue;
    const int to = Width < kPart ? n + n % kPart : n;
    mixed[to] = shuffled<Width, 0>(rows[n], rows[n + apart], lanes);
    mixed[to + (Width < kPart ? 1 : apart)] = shuffled<Width, 1>(rows[n], rows[n + apart], lanes);
  }
  PNP_UNROLL for (int n = 0; n < kLanes; ++n) rows[n] = mixed[n];
  if constexpr (2 * Width < kLanes) transpose<2 * Width>(rows);
}

// Down the first kLines of `count` columns, whose rows are `stride` apart.
static void along_columns(real* first, Index count, Index stride, const Plan& plan, Complex* work) {
  for (Index n = 0; n < plan.length; ++n) {
    work[n].re = load(first + n * stride, count);
    work[n].im = load(first + n * stride + kLanes, count - kLanes);
  }
  fourier(work, plan);
  for (Index k = 0; k < plan.length; ++k) {
    const Complex both = parted(work, plan, k);
    store(first + k * stride, count, both.re);
    store(first + k * stride + kLanes, count - kLanes, both.im);
  }
}

// Along the first kLines of `count` rows. `IsFull`: there are that many, each of whole vectors.
template <bool IsFull>
void along_rows(real* first, Index count, const Plan& plan, Complex* work) {
  const Index length = plan.length;
  Lanes tile[kLanes];
  for (int set = 0; set < 2; ++set)
    for (Index k = 0; k < length; k += kLanes) {
      PNP_UNROLL for (int n = 0, row = set * kLanes; n < kLanes; ++n, ++row)
        tile[n] = IsFull || row < count ? load(first + row * length + k, IsFull ? kLanes : length - k) : Lanes{};
      transpose(tile);
      PNP_UNROLL for (int n = 0; n < kLanes; ++n) (set ? work[k + n].im : work[k + n].re) = tile[n];
    }
  fourier(work, plan);
  for (int set = 0; set < 2; ++set)
    for (Index k = 0; k < length; k += kLanes) {
      // The next rows are read across, which the processor would not foresee.
      const real* ahead = first + (kLines + set * kLanes) * length + k * kLanes;
      PNP_UNROLL for (int n = 0; n < kLanes * kLanes; n += 64 / sizeof(real)) __builtin_prefetch(ahead + n);
      PNP_UNROLL for (int n = 0; n < kLanes; ++n) {
        const Complex both = parted(work, plan, IsFull || k + n < length ? k + n : 0);
        tile[n] = set ? both.im : both.re;
      }
      transpose(tile);
      PNP_UNROLL for (int n = 0, row = set * kLanes; n < kLanes; ++n, ++row)
        if (IsFull || row < count) store(first + row * length + k, IsFull ? kLanes : length - k, tile[n]);
    }
}

// `values` is (planes, height, width). Either plan may be null. With planes enough, each thread takes
// whole ones, which then stay in its cache between the two axes.
extern "C" void run_hartley(real* values, Index planes, Index height, Index width, const Plan* down,
                            const Plan* across, Index threads) {
  const bool whole = planes >= 4 * threads;
  const Index longest = down && (!across || height > width) ? height : width;
#pragma omp parallel num_threads(threads)
  {
    std::vector<Complex> work(longest + kLanes);
    const auto rows = [&](real* plane, Index j) {
      const bool is_full = height - j >= kLines && width % kLanes == 0;
      (is_full ? along_rows<true> : along_rows<false>)(plane + j * width, height - j, *across, work.data());
    };
    const auto columns = [&](real* plane, Index k) { along_columns(plane + k, width - k, width, *down, work.data()); };
    const Index row_end = across ? height : 0, column_end = down ? width : 0;
    if (whole) {
#pragma omp for schedule(static)
      for (Index i = 0; i < planes; ++i) {
        for (Index j = 0; j < row_end; j += kLines) rows(values + i * height * width, j);
        for (Index k = 0; k < column_end; k += kLines) columns(values + i * height * width, k);
      }
    } else {
      for (Index i = 0; i < planes; ++i) {
#pragma omp for schedule(static)
        for (Index j = 0; j < row_end; j += kLines) rows(values + i * height * width, j);
#pragma omp for schedule(static)
        for (Index k = 0; k < column_end; k += kLines) columns(values + i * height * width, k);
      }
    }
  }
}
