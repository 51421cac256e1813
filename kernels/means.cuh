// The mobility exp(-S) on a face, from the difference of S across it.

enum Mean { kHarmonic, kGeometric, kArithmetic, kEntropic };

// Mobility on the face over the mobility in the near cell; `rise` is S_far - S_near.
// Every mean is the geometric one, exp(-rise / 2), times an even function of the rise.
PNP_INLINE real mobility_ratio(Index mean, real rise) {
  const real half = rise / 2, down = exponential(-half), up = 1 / down, s = half * half;
  // sinh(half) / half; the series avoids cancellation and is exact to round-off for s < 1/4.
  const real series =
      1 + s * (real(1. / 6) +
               s * (real(1. / 120) +
                    s * (real(1. / 5040) +
                         s * (real(1. / 362880) +
                              s * (real(1. / 39916800) + s * real(1. / 6227020800))))));
  const real cosh_half = (up + down) / 2;
  const bool near_zero = s < real(0.25), entropic = mean == kEntropic;
  const real above = mean == kArithmetic ? cosh_half : entropic && !near_zero ? rise : real(1);
  const real entropic_below = near_zero ? series : up - down;
  const real below = mean == kHarmonic ? cosh_half : entropic ? entropic_below : real(1);
  return down * (above / below);
}
