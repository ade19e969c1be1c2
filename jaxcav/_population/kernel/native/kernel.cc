// Mirrors operations.py, as XLA custom calls for the CPU. Compiled once for each number of LEVELS.
// The members of each operation are initialised in the order of its arguments and results.
#include "alignment.h"
#include "batches.h"
#include "bond.h"
#include "closure.h"
#include "site.h"

namespace {

struct Align {
  Buffers next;
  const int shifts = next.width() / 4;
  const double* affinity = next.array<double>();
  const Table stars = next.table();
  const int32_t* star_rows = next.array<int32_t>();
  const Table edges = next.table();
  const int32_t* edge_rows = next.array<int32_t>();
  const int64_t size = next.width();
  const uint64_t* seeds = next.array<uint64_t>();
  double *turns = next.array<double>(), *log_factor = next.array<double>();

  explicit Align(Buffers buffers) : next(buffers) {}

  void operator()(int64_t begin, int64_t end) const {
    Aligner aligner(affinity, shifts);
    for (int64_t i = begin; i < end; i++) {
      if (i + 4 < size) stars.prefetch(star_rows[i + 4]), edges.prefetch(edge_rows[i + 4]);
      if (i == begin || star_rows[i] != star_rows[i - 1]) aligner.face(stars[star_rows[i]]);
      double log_scale = 0;
      turns[i] = aligner.turn(edges[edge_rows[i]], 0, 2, uniform(seeds[i], 0), uniform(seeds[i], 1),
                              log_scale);
      log_factor[i] = -log_scale;
    }
  }
};

struct Join {
  Buffers next;
  const DrivenSite site{next.array<double>()};
  const Table stars = next.table();
  const int32_t* star_rows = next.array<int32_t>();
  const Table edges = next.table();
  const int32_t* edge_rows = next.array<int32_t>();
  const int64_t size = next.width();
  const double* turns = next.array<double>();
  const Table joined = next.table();
  double *log_trace = next.array<double>(), *initial_law = next.array<double>();
  bool* overflow = next.array<bool>();

  explicit Join(Buffers buffers) : next(buffers) {}

  // Merging and weighing in separate passes lets the processor overlap the work of several rows.
  void operator()(int64_t begin, int64_t end) const {
    Scratch star(stars.capacity), edge(edges.capacity);
    std::vector<Trajectory> merged(end - begin);
    joined.clear(begin, end);
    for (int64_t i = begin; i < end; i++) {
      if (i + 4 < size) stars.prefetch(star_rows[i + 4]), edges.prefetch(edge_rows[i + 4]);
      Merger jumps{star.terminated(stars, star_rows[i]), edge.turn(edges[edge_rows[i]], turns[i])};
      overflow[i] = jumps.length() > joined.capacity;
      merged[i - begin] = joined.write(i, jumps);
    }
    for (int64_t i = begin; i < end; i++)
      log_trace[i] = weigh(site, merged[i - begin], initial_law + i * L);
  }
};

struct Emit {
  Buffers next;
  const DrivenSite site{next.array<double>()};
  const Table stars = next.table();
  const double* initial_law = next.array<double>();
  const int64_t size = next.width();
  const int32_t* rows = next.array<int32_t>();
  const uint64_t* seeds = next.array<uint64_t>();
  const Table paths = next.table();
  int32_t* outcome = next.array<int32_t>();

  explicit Emit(Buffers buffers) : next(buffers) {}

  void operator()(int64_t begin, int64_t end) const {
    PathSampler sampler(site, stars.capacity);
    paths.clear(begin, end);
    for (int64_t i = begin; i < end; i++) {
      if (i + 4 < size) stars.prefetch(rows[i + 4]);
      outcome[i] = sampler.draw(stars[rows[i]], initial_law + int64_t(rows[i]) * L, seeds[i], paths, i);
    }
  }
};

struct Pool {
  Table edges;
  const double* log_tilt;
  int64_t size;
  const int32_t *rows, *starts;

  explicit Pool(Buffers& next)
      : edges(next.table()), log_tilt(next.array<double>()), size(next.width()),
        rows(next.array<int32_t>()), starts(next.array<int32_t>()) {}
};

// The edges of one charge.
class Partners {
 public:
  Partners(const Pool& pool, int charge) : pool(pool), charge(charge) {
    const int size = std::min(std::abs(charge), pool.edges.capacity + 1);
    start = pool.starts[size], count = pool.starts[size + 1] - start;
    if (count) log_share = std::log(double(count) / pool.size * (charge ? 0.5 : 1.0));
  }
  bool exist() const { return count > 0; }

  Trajectory draw(double place, uint64_t seed, int attempt, Scratch& scratch, double& log_scale,
                  Aligner* aligner = nullptr) const {
    const int32_t row = pool.rows[start + int((place - std::floor(place)) * count)];
    const Trajectory edge = pool.edges[row];
    const double choice = uniform(seed, 2 * attempt), offset = uniform(seed, 2 * attempt + 1);
    const bool must_reverse = edge.charge() != charge;
    log_scale += pool.log_tilt[row] - log_share;
    if (!aligner) return scratch.turn(edge, offset + (charge ? must_reverse : choice < 0.5));
    return scratch.turn(edge, aligner->turn(edge, must_reverse, 1 + !charge, offset, choice, log_scale));
  }

 private:
  const Pool& pool;
  int charge, start, count;
  double log_share = 0;
};

struct Close {
  Buffers next;
  const BareSite site{next.array<double>()};
  const Table stars = next.table();
  const double* log_trace = next.array<double>();
  const int64_t size = next.width();
  const int32_t* rows = next.array<int32_t>();
  const Pool pool{next};
  const uint64_t* seeds = next.array<uint64_t>();
  const uint64_t shared_seed = *next.array<uint64_t>();
  const int attempts = *next.array<int32_t>(), halves = (attempts + 1) / 2;
  double *occupation = next.array<double>(), *jumps = next.array<double>();
  double* annihilation = next.array<double>();

  explicit Close(Buffers buffers) : next(buffers) {}

  void operator()(int64_t begin, int64_t end) const {
    Scratch star_copy(stars.capacity), edge(pool.edges.capacity);
    for (int64_t i = begin; i < end; i++) {
      const Trajectory star = star_copy.terminated(stars, rows[i]);
      const int charge = star.charge();
      const Partners balancing(pool, -charge), unbalancing(pool, 1 - charge);
      double by_level[L] = {}, jump_sum = 0, inserted = 0;
      for (int attempt = 0; attempt < attempts + halves; attempt++) {
        const Partners& partners = attempt < attempts ? balancing : unbalancing;
        if (!partners.exist()) continue;
        double log_scale = log_trace[rows[i]];
        const double place = i * (1.0 / size) + uniform(shared_seed, attempt);
        const Merger all{star, partners.draw(place, seeds[i], attempt, edge, log_scale)};
        if (attempt < attempts)
          jump_sum += all.length() * site.add_occupation_weights(all, log_scale, by_level);
        else
          inserted += site.annihilation_weight(all, log_scale);
      }
      const int tries = std::max(attempts, 1);
      for (int n = 0; n < L; n++) occupation[i * L + n] = by_level[n] / tries;
      jumps[i] = jump_sum / tries, annihilation[i] = inserted / std::max(halves, 1);
    }
  }
};

struct Pair {
  Buffers next;
  const Bond bond{next.array<double>()};
  const int shifts = next.width() / 4;
  const double* affinity = next.array<double>();
  const Table stars = next.table();
  const double* log_trace = next.array<double>();
  const int64_t size = next.width();
  const int32_t* rows = next.array<int32_t>();
  const double* places = next.array<double>();
  const Pool pool{next};
  const uint64_t* seeds = next.array<uint64_t>();
  const uint64_t shared_seed = *next.array<uint64_t>();
  const int attempts = *next.array<int32_t>(), halves = (attempts + 1) / 2;
  double *occupation = next.array<double>(), *inner = next.array<double>();
  double *outer = next.array<double>(), *annihilation = next.array<double>();

  explicit Pair(Buffers buffers) : next(buffers) {}

  void operator()(int64_t begin, int64_t end) const {
    Scratch star_copy(stars.capacity), other(pool.edges.capacity);
    BondWeigher weigher(bond);
    Aligner aligner(affinity, shifts);
    for (int64_t i = begin; i < end; i++) {
      if (i + 4 < size) stars.prefetch(rows[i + 4]);
      const Trajectory star = star_copy.terminated(stars, rows[i]);
      const int charge = star.charge();
      const Partners balancing(pool, -charge), unbalancing(pool, 1 - charge);
      if (i == begin || rows[i] != rows[i - 1]) aligner.face(star);
      double sums[L + 1] = {}, imposed = 0, inserted = 0;
      for (int attempt = 0; attempt < attempts + halves; attempt++) {
        const Partners& partners = attempt < attempts ? balancing : unbalancing;
        if (!partners.exist()) continue;
        double log_scale = log_trace[rows[i]], found[L + 1] = {};
        const double place = places[i] + uniform(shared_seed, attempt);
        const Merger all{star, partners.draw(place, seeds[i], attempt, other, log_scale, &aligner)};
        const double choice = uniform(seeds[i], 2 * (attempts + halves) + attempt);
        if (attempt >= attempts) {
          weigher.add<1>(all, choice, log_scale, &inserted);
          continue;
        }
        weigher.add<0>(all, choice, log_scale, found);
        for (int n = 0; n <= L; n++) sums[n] += found[n];
        for (int n = 0; n < L; n++) imposed += all.length() * found[n];
      }
      const int tries = std::max(attempts, 1);
      for (int n = 0; n < L; n++) occupation[i * L + n] = sums[n] / tries;
      inner[i] = sums[L] / tries, outer[i] = imposed / tries;
      annihilation[i] = inserted / std::max(halves, 1);
    }
  }
};

auto signature() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_align, in_parallel<Align>, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_join, in_parallel<Join>, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_emit, in_parallel<Emit>, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_close, in_parallel<Close>, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_pair, in_parallel<Pair>, signature());
