// Mirrors trajectories.py and streams.py.
#pragma once
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

constexpr double NEVER = 2.0;

inline double uniform(uint64_t seed, int position) {
  uint64_t bits = seed + (position + 1ull) * 0x9E3779B97F4A7C15ull;
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
  bits ^= bits >> 31;
  return (int64_t(bits >> 12) + 0.5) * 0x1p-52;
}

struct Trajectory {
  const double* times;
  const int8_t* signs;
  int length;

  int charge() const {
    int total = 0;
    for (int i = 0; i < length; i++) total += signs[i];
    return total;
  }
};

// A row for each trajectory, padded to the capacity.
struct Table {
  double* times;
  int8_t* signs;
  int capacity;

  Trajectory operator[](int64_t row) const {
    const int8_t* sign = signs + row * capacity;
    return {times + row * capacity, sign, int(strnlen(reinterpret_cast<const char*>(sign), capacity))};
  }
  void prefetch(int64_t row) const {
    __builtin_prefetch(times + row * capacity), __builtin_prefetch(signs + row * capacity);
  }
  void clear(int64_t begin, int64_t end) const {
    std::fill(times + begin * capacity, times + end * capacity, NEVER);
    std::fill(signs + begin * capacity, signs + end * capacity, 0);
  }
  template <class Source>
  Trajectory write(int64_t row, Source jumps) const {
    double* __restrict time = times + row * capacity;
    int8_t* __restrict sign = signs + row * capacity;
    const int length = std::min(jumps.length(), capacity);
    for (int slot = 0; slot < length; slot++) {
      const auto jump = jumps.next();
      time[slot] = jump.time, sign[slot] = jump.sign;
    }
    return {time, sign, length};
  }
  void put(int64_t row, int slot, double time, int sign) const {
    times[row * capacity + slot] = time, signs[row * capacity + slot] = sign;
  }
};

// A thread's own copy of a trajectory. It ends on an empty slot, so merging needs no bounds.
class Scratch {
 public:
  explicit Scratch(int capacity) : times(capacity + 1), signs(capacity + 1) {}

  Trajectory turn(const Trajectory& y, double by) {
    const bool reverse = by >= 1;
    const double shift = by - reverse;
    double* __restrict times = this->times.data();
    int8_t* __restrict signs = this->signs.data();
    int wrapped = 0;
    for (int i = 0; i < y.length; i++) wrapped += y.times[i] + shift >= 1;
    for (int i = 0; i < y.length; i++) {
      const bool wraps = i + wrapped >= y.length;
      const double time = y.times[i] + shift - wraps;
      const int slot = i + wrapped - wraps * y.length, mirrored = y.length - 1 - slot;
      times[reverse ? mirrored : slot] = reverse ? 1 - time : time;
      signs[reverse ? mirrored : slot] = reverse ? -y.signs[i] : y.signs[i];
    }
    return ending_at(y.length);
  }
  Trajectory terminated(const Table& table, int64_t row) {
    const Trajectory y = table[row];
    if (y.length < table.capacity) return y;
    for (int i = 0; i < y.length; i++) times[i] = y.times[i], signs[i] = y.signs[i];
    return ending_at(y.length);
  }

 private:
  std::vector<double> times;
  std::vector<int8_t> signs;

  Trajectory ending_at(int length) {
    times[length] = NEVER, signs[length] = 0;
    return {times.data(), signs.data(), length};
  }
};

struct Jump {
  double time;
  int sign;
};

// Reads two trajectories that end on an empty slot in time order, and then an empty slot.
struct Merger {
  Trajectory first, second;
  int i = 0, j = 0;

  int length() const { return first.length + second.length; }
  Jump next() {
    const bool other = second.times[j] < first.times[i];
    const int sign = first.signs[i], other_sign = second.signs[j];
    const Jump jump{std::min(first.times[i], second.times[j]), other ? other_sign : sign};
    i += !other, j += other;
    return jump;
  }
};
