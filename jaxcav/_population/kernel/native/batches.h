// Runs an operation over the rows of a custom call, on XLA's threads.
#pragma once
#include <atomic>
#include <functional>
#include <memory>
#include <thread>

#include "trajectories.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

// Arguments, then results, in the order of the call. `vmap` puts the same leading axes on all of
// them, and this reads one member of that batch.
class Buffers {
 public:
  Buffers(const std::vector<ffi::AnyBuffer>& all, int64_t member, int64_t members)
      : all(all), member(member), members(members) {}

  int64_t width() const { return all[at].dimensions().back(); }
  template <class T>
  T* array() {
    const ffi::AnyBuffer& buffer = all[at++];
    return static_cast<T*>(buffer.untyped_data()) + buffer.element_count() / members * member;
  }
  Table table() {
    const int capacity = width();
    return {array<double>(), array<int8_t>(), capacity};
  }

 private:
  const std::vector<ffi::AnyBuffer>& all;
  int64_t member, members;
  size_t at = 0;
};

// No row's result depends on the thread that took it. The caller works too and waits only for
// blocks under way, so a busy pool cannot stall it. It is no template, which would slow the build.
[[gnu::noinline]] inline void share_out(ffi::ThreadPool threads, int64_t members, int64_t size,
                                        const std::function<void(int64_t, int64_t, int64_t)>& work) {
  constexpr int64_t BLOCK = 64, BLOCKS_PER_THREAD = 4;
  const int64_t each = (size + BLOCK - 1) / BLOCK, blocks = each * members;
  struct Progress {
    std::atomic<int64_t> claimed{0}, finished{0};
  };
  const auto progress = std::make_shared<Progress>();
  auto run = [=, &work] {
    for (int64_t block; (block = progress->claimed++) < blocks; progress->finished++) {
      const int64_t begin = block % each * BLOCK;
      work(block / each, begin, std::min(size, begin + BLOCK));
    }
  };
  for (int64_t i = 1; i < std::min(threads.num_threads(), blocks / BLOCKS_PER_THREAD); i++)
    threads.Schedule(decltype(run)(run));
  run();
  while (progress->finished < blocks) std::this_thread::yield();
}

[[gnu::noinline]] inline std::vector<ffi::AnyBuffer> buffers_of(ffi::RemainingArgs args,
                                                                ffi::RemainingRets results) {
  std::vector<ffi::AnyBuffer> all;
  for (size_t i = 0; i < args.size(); i++) all.push_back(*args.get<ffi::AnyBuffer>(i));
  for (size_t i = 0; i < results.size(); i++) all.push_back(**results.get<ffi::AnyBuffer>(i));
  return all;
}

template <class Operation>
ffi::Error in_parallel(ffi::ThreadPool threads, ffi::RemainingArgs args, ffi::RemainingRets results) {
  const std::vector<ffi::AnyBuffer> all = buffers_of(args, results);
  const int64_t members = all[0].element_count() / all[0].dimensions().back();
  if (!members) return ffi::Error::Success();
  std::vector<Operation> batch;
  for (int64_t member = 0; member < members; member++)
    batch.emplace_back(Buffers(all, member, members));
  share_out(threads, members, batch[0].size,
            [&](int64_t member, int64_t begin, int64_t end) { batch[member](begin, end); });
  return ffi::Error::Success();
}
