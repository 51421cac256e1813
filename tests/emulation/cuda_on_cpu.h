// Runs unchanged CUDA source on one CPU thread, with a fiber for each CUDA thread.
//
// Blocks run one after another. Within a block, each warp runs as far ahead as it legally can
// before the next starts, so a missing barrier shows in one of the two orders.

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <tuple>
#include <utility>

#define __CUDACC__ 1
#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __shared__ static

namespace emulation {

struct Dim3 {
  unsigned x, y, z;
};
enum Status { kOk, kWrongArguments, kDivergentShuffle, kDivergentBarrier };
enum Waiting { kNothing, kShuffle, kBarrier, kFinished };
constexpr int kMostThreads = 1024, kWarp = 32;
constexpr size_t kStackBytes = 64 * 1024 + 192;  // the odd size spreads stacks over the cache

#if defined(__x86_64__) && !defined(__SANITIZE_ADDRESS__)
// swapcontext makes a system call; this is fifty times cheaper.
struct Context {
  void* top;
};
extern "C" __attribute__((visibility("hidden"))) void switch_context(Context* from, Context* to);
asm(".pushsection .text\n.hidden switch_context\nswitch_context:\n"
    "push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov (%rsi), %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret\n.popsection");
static void make_context(Context* context, char* stack, void (*entry)()) {
  void** top = reinterpret_cast<void**>(stack + kStackBytes) - 8;
  top[6] = reinterpret_cast<void*>(entry);
  context->top = top;
}
#else
using Context = ucontext_t;
// ASan's swapcontext wipes the shadow of a whole stack at each switch; these two it leaves alone.
__attribute__((noinline, no_sanitize("address"))) static void switch_context(Context* from, Context* to) {
  volatile bool resumed = false;
  getcontext(from);
  if (!resumed) {
    resumed = true;
    setcontext(to);
  }
}
static void make_context(Context* context, char* stack, void (*entry)()) {
  getcontext(context);
  context->uc_stack.ss_sp = stack;
  context->uc_stack.ss_size = kStackBytes;
  makecontext(context, entry, 0);
}
#endif

struct Fiber {
  Context context;
  Dim3 index;
  Waiting waiting;
  bool started;
  unsigned shuffles;
  double offered[2];
};

static Fiber fibers[kMostThreads];
static Fiber* current;
static Context scheduler;
static Dim3 block_index, block_size, grid_size;
static void (*body)(void**);
static void** arguments;

static void wait_for(Waiting reason) {
  current->waiting = reason;
  switch_context(&current->context, &scheduler);
}

static void run_fiber() {
  for (;;) {
    body(arguments);
    wait_for(kFinished);
  }
}

static Status run_warp(Fiber* lanes, bool reverse) {
  for (;;) {
    int shuffling = 0;
    for (int n = 0; n < kWarp; ++n) {
      current = lanes + (reverse ? kWarp - 1 - n : n);
      if (current->waiting != kFinished) switch_context(&scheduler, &current->context);
      shuffling += current->waiting == kShuffle;
    }
    if (shuffling == 0) return kOk;
    if (shuffling != kWarp) return kDivergentShuffle;
  }
}

static Status run_block(bool reverse) {
  const int threads = block_size.x * block_size.y * block_size.z;
  for (int n = 0; n < threads; ++n) {
    Fiber& fiber = fibers[n];
    if (!fiber.started)
      make_context(&fiber.context, static_cast<char*>(aligned_alloc(64, kStackBytes)), run_fiber);
    fiber.started = true;
    fiber.index = {n % block_size.x, n / block_size.x % block_size.y, n / block_size.x / block_size.y};
    fiber.waiting = kNothing;
    fiber.shuffles = 0;
  }
  for (;;) {
    for (int n = 0; n < threads; n += kWarp)
      if (Status status = run_warp(fibers + (reverse ? threads - kWarp - n : n), reverse))
        return status;
    int finished = 0;
    for (int n = 0; n < threads; ++n) finished += fibers[n].waiting == kFinished;
    if (finished == threads) return kOk;
    if (finished > 0) return kDivergentBarrier;
  }
}

// grid, block, warp order, and the range of blocks to run.
struct Launch {
  long long grid[3], block[3], reverse, first, stop;
};

template <auto Kernel, typename... Parameters, size_t... N>
void call(void (*)(Parameters...), void** given, std::index_sequence<N...>) {
  std::tuple<Parameters...> values;
  (memcpy(static_cast<void*>(&std::get<N>(values)), given[N], sizeof(Parameters)), ...);
  Kernel(std::get<N>(values)...);
}

template <auto Kernel, typename... Parameters>
int launch(void (*)(Parameters...), const Launch& shape, void** given, const long long* sizes,
           int count) {
  const long long expected[] = {sizeof(Parameters)...};
  if (count != sizeof...(Parameters) || memcmp(expected, sizes, sizeof expected))
    return kWrongArguments;
  body = [](void** a) { call<Kernel>(Kernel, a, std::index_sequence_for<Parameters...>()); };
  arguments = given;
  grid_size = {unsigned(shape.grid[0]), unsigned(shape.grid[1]), unsigned(shape.grid[2])};
  block_size = {unsigned(shape.block[0]), unsigned(shape.block[1]), unsigned(shape.block[2])};
  for (long long n = shape.first; n < shape.stop; ++n) {
    const unsigned block = unsigned(shape.reverse ? shape.stop - 1 - (n - shape.first) : n);
    block_index = {block % grid_size.x, block / grid_size.x % grid_size.y,
                   block / grid_size.x / grid_size.y};
    if (Status status = run_block(shape.reverse)) {
      for (Fiber& fiber : fibers) fiber.started = false;  // abandon them where they stand
      return status;
    }
  }
  return kOk;
}

}  // namespace emulation

#define threadIdx (emulation::current->index)
#define blockIdx (emulation::block_index)
#define blockDim (emulation::block_size)
#define gridDim (emulation::grid_size)

template <typename Value>
inline Value __ldg(const Value* address) { return *address; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline float __fdividef(float a, float b) { return a / b; }

inline void __syncthreads() { emulation::wait_for(emulation::kBarrier); }

inline double __shfl_down_sync(unsigned, double value, int offset) {
  using namespace emulation;
  const unsigned turn = current->shuffles++ % 2;
  current->offered[turn] = value;
  wait_for(kShuffle);
  return (current - fibers) % kWarp + offset < kWarp ? current[offset].offered[turn] : value;
}

#define EMULATE(entry)                                                                      \
  extern "C" int emulate_##entry(const emulation::Launch* shape, void** given,              \
                                 const long long* sizes, int count) {                       \
    return emulation::launch<entry>(entry, *shape, given, sizes, count);                    \
  }
