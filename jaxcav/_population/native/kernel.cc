// Mirrors kernel.py, as XLA custom calls for the CPU. Compiled once for each number of LEVELS.
#include <atomic>
#include <memory>
#include <thread>

#include "closure.h"
#include "site.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace {

// Arguments, then results, in the order of the call.
class Buffers {
 public:
  Buffers(ffi::RemainingArgs& args, ffi::RemainingRets& results) {
    for (size_t i = 0; i < args.size(); i++) all.push_back(*args.get<ffi::AnyBuffer>(i));
    for (size_t i = 0; i < results.size(); i++) all.push_back(**results.get<ffi::AnyBuffer>(i));
  }
  int64_t rows() const { return all[at].dimensions()[0]; }
  template <class T>
  T* array() { return static_cast<T*>(all[at++].untyped_data()); }
  Table table() {
    const int capacity = all[at].dimensions()[1];
    return {array<double>(), array<int8_t>(), capacity};
  }

 private:
  std::vector<ffi::AnyBuffer> all;
  size_t at = 0;
};

// Calls work(begin, end) on blocks of rows. No row's result depends on the thread that took it.
// The caller works too and waits only for blocks under way, so a busy pool cannot stall it.
template <class Work>
void in_parallel(int64_t size, ffi::ThreadPool& threads, Work work) {
  constexpr int64_t BLOCK = 64, ROWS_PER_THREAD = 256;
  struct Progress {
    std::atomic<int64_t> claimed{0}, finished{0};
  };
  const auto progress = std::make_shared<Progress>();
  auto run = [progress, size, &work] {
    for (int64_t begin; (begin = progress->claimed.fetch_add(BLOCK)) < size;) {
      const int64_t end = std::min(size, begin + BLOCK);
      work(begin, end);
      progress->finished += end - begin;
    }
  };
  for (int64_t i = 1; i < std::min(threads.num_threads(), size / ROWS_PER_THREAD); i++)
    threads.Schedule(decltype(run)(run));
  run();
  while (progress->finished < size) std::this_thread::yield();
}

ffi::Error join(ffi::ThreadPool threads, ffi::RemainingArgs args, ffi::RemainingRets results) {
  Buffers next(args, results);
  const DrivenSite site(next.array<double>());
  const Table stars = next.table();
  const int32_t* star_rows = next.array<int32_t>();
  const Table edges = next.table();
  const int32_t* edge_rows = next.array<int32_t>();
  const int64_t size = next.rows();
  const uint64_t* seeds = next.array<uint64_t>();
  const Table joined = next.table();
  double *log_trace = next.array<double>(), *initial_law = next.array<double>();
  bool* overflow = next.array<bool>();

  in_parallel(size, threads, [&](int64_t begin, int64_t end) {
    Scratch star(stars.capacity), edge(edges.capacity);
    joined.clear(begin, end);
    for (int64_t i = begin; i < end; i++) {
      if (i + 4 < size) stars.prefetch(star_rows[i + 4]), edges.prefetch(edge_rows[i + 4]);
      Merger jumps{star.copy(stars[star_rows[i]]),
                   edge.turn(edges[edge_rows[i]], uniform(seeds[i], 0), uniform(seeds[i], 1) < 0.5)};
      overflow[i] = jumps.length() > joined.capacity;
      const int length = std::min(jumps.length(), joined.capacity);
      for (int slot = 0; slot < length; slot++) {
        const Jump jump = jumps.next();
        joined.put(i, slot, jump.time, jump.sign);
      }
      const Trajectory row{joined.times + i * joined.capacity, joined.signs + i * joined.capacity, length};
      log_trace[i] = weigh(site, row, initial_law + i * L);
    }
  });
  return ffi::Error::Success();
}

ffi::Error emit(ffi::ThreadPool threads, ffi::RemainingArgs args, ffi::RemainingRets results) {
  Buffers next(args, results);
  const DrivenSite site(next.array<double>());
  const Table stars = next.table();
  const double* initial_law = next.array<double>();
  const int64_t size = next.rows();
  const int32_t* rows = next.array<int32_t>();
  const uint64_t* seeds = next.array<uint64_t>();
  const Table paths = next.table();
  int32_t* outcome = next.array<int32_t>();

  in_parallel(size, threads, [&](int64_t begin, int64_t end) {
    PathSampler sampler(site, stars.capacity);
    paths.clear(begin, end);
    for (int64_t i = begin; i < end; i++)
      outcome[i] = sampler.draw(stars[rows[i]], initial_law + int64_t(rows[i]) * L, seeds[i], paths, i);
  });
  return ffi::Error::Success();
}

struct Pool {
  Table edges;
  const double* log_tilt;
  int64_t size;
  const int32_t *rows, *starts;

  Pool(Buffers& next)
      : edges(next.table()), log_tilt(next.array<double>()), size(next.rows()),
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

  Trajectory draw(double place, uint64_t seed, int attempt, Scratch& scratch,
                  double& log_scale) const {
    const int32_t row = pool.rows[start + int((place - std::floor(place)) * count)];
    const Trajectory edge = pool.edges[row];
    const bool reverse = charge ? edge.charge() != charge : uniform(seed, 2 * attempt) < 0.5;
    log_scale += pool.log_tilt[row] - log_share;
    return scratch.turn(edge, uniform(seed, 2 * attempt + 1), reverse);
  }

 private:
  const Pool& pool;
  int charge, start, count;
  double log_share = 0;
};

ffi::Error close_sites(ffi::ThreadPool threads, ffi::RemainingArgs args, ffi::RemainingRets results) {
  Buffers next(args, results);
  const BareSite site(next.array<double>());
  const Table stars = next.table();
  const double* log_trace = next.array<double>();
  const int64_t size = next.rows();
  const int32_t* rows = next.array<int32_t>();
  const Pool pool(next);
  const uint64_t* seeds = next.array<uint64_t>();
  const uint64_t shared_seed = *next.array<uint64_t>();
  const int attempts = *next.array<int32_t>(), halves = (attempts + 1) / 2;
  double *occupation = next.array<double>(), *jumps = next.array<double>();
  double* annihilation = next.array<double>();

  std::vector<Partners> by_charge;
  for (int charge = -stars.capacity; charge <= stars.capacity + 1; charge++)
    by_charge.emplace_back(pool, charge);
  auto of_charge = [&](int charge) -> const Partners& { return by_charge[stars.capacity + charge]; };

  in_parallel(size, threads, [&](int64_t begin, int64_t end) {
    Scratch star_copy(stars.capacity), edge(pool.edges.capacity);
    for (int64_t i = begin; i < end; i++) {
      const Trajectory star = star_copy.copy(stars[rows[i]]);
      const int charge = star.charge();
      const Partners &balancing = of_charge(-charge), &unbalancing = of_charge(1 - charge);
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
      for (int n = 0; n < L; n++) occupation[i * L + n] = by_level[n] / attempts;
      jumps[i] = jump_sum / attempts, annihilation[i] = inserted / halves;
    }
  });
  return ffi::Error::Success();
}

auto signature() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_join, join, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_emit, emit, signature());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcav_close, close_sites, signature());
