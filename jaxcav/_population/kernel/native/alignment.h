// Mirrors `aligned` of alignment.py, with sums over the jumps in place of its Fourier transforms.
#pragma once
#include "simd.h"
#include "trajectories.h"

// One thread's tables. Each holds its period twice, so that a turn is an offset.
class Aligner {
 public:
  Aligner(const double* table, int shifts)
      : shifts(shifts), affinity(8 * shifts), felt(8 * shifts), scores(2 * shifts) {
    for (int i = 0; i < 8 * shifts; i++) affinity[i] = table[i / (2 * shifts) * shifts + i % shifts];
  }

  // What a new jump of either sign feels at each time, running forwards and then backwards.
  void face(const Trajectory& star) {
    starts.resize(star.length);
    for (int j = 0; j < star.length; j++)
      starts[j] = row(star.signs[j] > 0) + shifts - cell(star.times[j], 0);
    for (int sign = 0; sign < 2; sign++) {
      double *forwards = &felt[row(sign)], *backwards = &felt[row(3 - sign)];
      add_up(&affinity[row(2 * sign)], forwards);
      std::reverse_copy(forwards, forwards + shifts, backwards);
      for (double* once : {forwards, backwards}) std::copy_n(once, shifts, once + shifts);
    }
  }

  // Among the `directions` from `first` on. Takes the log of the factor off `log_scale`.
  double turn(const Trajectory& edge, int first, int directions, double offset, double choice,
              double& log_scale) {
    starts.resize(edge.length);
    for (int i = 0; i < edge.length; i++)
      starts[i] = row(edge.signs[i] > 0) + cell(edge.times[i], offset);
    for (int d = 0; d < directions; d++) add_up(&felt[row(2 * (first + d))], &scores[d * shifts]);

    const int count = directions * shifts;
    Pack peaks = load(&scores[0]), totals{};
    for (int k = WIDTH; k < count; k += WIDTH) {
      const Pack next = load(&scores[k]);
      peaks = next > peaks ? next : peaks;
    }
    double peak = peaks[0], total = 0, below = 0;
    for (int i = 1; i < WIDTH; i++) peak = std::max(peak, double(peaks[i]));
    for (int k = 0; k < count; k += WIDTH) {
      const Pack likely = exponential(load(&scores[k]) - peak);
      std::memcpy(&scores[k], &likely, sizeof likely), totals += likely;
    }
    for (int i = 0; i < WIDTH; i++) total += totals[i];
    const double scale = 0.95 / total, blind = 0.05 / count;
    int drawn = 0;
    while (drawn + 1 < count && (below += scale * scores[drawn] + blind) < choice) drawn++;
    log_scale += std::log((scale * scores[drawn] + blind) * count);
    return (first * shifts + drawn + offset) / shifts;
  }

 private:
  static constexpr int RUN = 8;  // packs that stay in registers; `shifts` is a multiple of 32
  const int shifts;
  std::vector<double> affinity, felt, scores;
  std::vector<int> starts;

  static Pack load(const double* from) {
    Pack pack;
    return std::memcpy(&pack, from, sizeof pack), pack;
  }
  int row(int number) const { return 2 * shifts * number; }
  int cell(double time, double offset) const {
    const int found = time * shifts + offset;
    return found < shifts ? found : found - shifts;
  }
  void add_up(const double* table, double* sums) const {
    for (int k = 0; k < shifts; k += RUN * WIDTH) {
      Pack run[RUN] = {};
      for (const int start : starts)
#pragma GCC unroll 8
        for (int p = 0; p < RUN; p++) run[p] += load(table + start + k + p * WIDTH);
      std::memcpy(sums + k, run, sizeof run);
    }
  }
};
