// Enough of CUDA to run the shipped kernels under g++. Blocks run in turn. A block's threads are fibers,
// and each runs until its next barrier or warp intrinsic.
#include <math.h>
#include <stdlib.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define __noinline__
#define __forceinline__ inline
#define __launch_bounds__(...)

namespace {

struct Dim3 {
    unsigned x, y, z;
};
Dim3 threadIdx, blockIdx, blockDim, gridDim;

template <typename To, typename From> To same_bits(From from) {
    To to = {};
    __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
    return to;
}
double __longlong_as_double(long long bits) { return same_bits<double>(bits); }
long long __double_as_longlong(double value) { return same_bits<long long>(value); }
int __float_as_int(float value) { return same_bits<int>(value); }
#define __fdividef(x, y) (float(x) / float(y))
int __ffs(int bits) { return __builtin_ffs(bits); }
int __popc(unsigned bits) { return __builtin_popcount(bits); }
unsigned long long __umul64hi(unsigned long long x, unsigned long long y) {
    return (unsigned __int128)x * y >> 64;
}
int __ffsll(long long bits) { return __builtin_ffsll(bits); }
int __clzll(long long bits) { return bits ? __builtin_clzll(bits) : 64; }
int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }

// As on a device, there are atomics only for integers. One thread runs at a time, so they need no lock.
#define ATOMIC(name, updated)                          \
    template <typename T> T name(T* target, T value) { \
        static_assert(std::is_integral<T>::value);     \
        const T old = *target;                         \
        return *target = updated, old;                 \
    }
ATOMIC(atomicAdd, old + value)
// Only the sum also takes floats.
float atomicAdd(float* target, float value) { return std::exchange(*target, *target + value); }
double atomicAdd(double* target, double value) { return std::exchange(*target, *target + value); }
template <typename T> T atomicCAS(T* target, T expected, T value) {
    return std::exchange(*target, *target == expected ? value : *target);
}
ATOMIC(atomicOr, old | value)
ATOMIC(atomicMax, old > value ? old : value)
ATOMIC(atomicMin, old < value ? old : value)

namespace emulation {

constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16;

// swapcontext makes a system call, so it only starts a fiber.
struct Fiber {
    ucontext_t context;
    void* jump[5];
    bool started;
    enum { AT_BARRIER, IN_WARP, FINISHED } state;
    char* stack;
};
Fiber (&fibers)[MAX_THREADS] = *static_cast<Fiber (*)[MAX_THREADS]>(calloc(MAX_THREADS, sizeof(Fiber)));
Fiber &scheduler = *new Fiber(), *running;
void (*body)();
int votes, verdict;
// What the lanes of the running warp hand each other. Rounds alternate, so that no lane overwrites unread.
unsigned long long exchanged[2][32];
unsigned round, lane;
void* dynamic_shared;

__attribute__((noinline)) void resume(Fiber& fiber) { __builtin_longjmp(fiber.jump, 1); }
__attribute__((noinline)) void hand_over(Fiber& from, Fiber& to) {
    if (__builtin_setjmp(from.jump)) return;
    if (to.started) resume(to);
    to.started = true;
    swapcontext(&from.context, &to.context);
}

void fiber_main() {
    for (;;) {
        body();
        running->state = Fiber::FINISHED;
        hand_over(*running, scheduler);
    }
}

// Runs a warp to its next barrier, and counts its finished threads. -1 if its lanes part at an intrinsic.
int run_warp(unsigned first, unsigned lanes) {
    for (;; round ^= 1) {
        unsigned finished = 0, in_warp = 0;
        for (unsigned i = 0; i < lanes; ++i) {
            const unsigned thread = first + (lane = i);
            threadIdx = {thread, 0, 0};
            if (thread >= blockDim.x)
                threadIdx = {thread % blockDim.x, thread / blockDim.x % blockDim.y,
                             thread / blockDim.x / blockDim.y};
            hand_over(scheduler, *(running = fibers + thread));
            finished += running->state == Fiber::FINISHED, in_warp += running->state == Fiber::IN_WARP;
        }
        if (!in_warp) return finished;
        if (in_warp < 32) return -1;
    }
}

const unsigned long long* exchange(unsigned long long bits) {
    const unsigned own = round;
    exchanged[own][lane] = bits, running->state = Fiber::IN_WARP;
    hand_over(*running, scheduler);
    return exchanged[own];
}

// False if some threads of a block ended, or went on, while others waited for them.
bool run(const unsigned* sizes) {
    free(dynamic_shared), dynamic_shared = malloc(sizes[6]);
    gridDim = {sizes[0], sizes[1], sizes[2]}, blockDim = {sizes[3], sizes[4], sizes[5]};
    const unsigned threads = blockDim.x * blockDim.y * blockDim.z;
    const unsigned long long blocks = 1ULL * gridDim.x * gridDim.y * gridDim.z;
    scheduler.started = true;
    for (Fiber* fiber = fibers; fiber < fibers + threads; ++fiber) {
        if (fiber->stack) continue;
        getcontext(&fiber->context);
        fiber->context.uc_stack = {fiber->stack = static_cast<char*>(malloc(STACK_BYTES)), 0, STACK_BYTES};
        makecontext(&fiber->context, fiber_main, 0);
    }
    for (unsigned long long turn = 0; turn < blocks; ++turn) {
        const unsigned long long block = turn;
        blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x % gridDim.y),
                    unsigned(block / gridDim.x / gridDim.y)};
        for (unsigned finished = 0; finished < threads;) {
            verdict = votes, votes = 0;
            const unsigned warps = (threads + 31) / 32;
            bool parted = false;
            for (unsigned i = 0; i < warps && !parted; ++i) {
                const unsigned first = 32 * i;
                const int count = run_warp(first, threads - first < 32 ? threads - first : 32);
                parted = count < 0, finished += count;
            }
            if (parted || (finished && finished < threads)) {
                for (Fiber& fiber : fibers) free(fiber.stack), fiber.stack = nullptr, fiber.started = false;
                return false;
            }
        }
    }
    return true;
}

// A parameter's NumPy type character, after "*" for a pointer. Pointers to structs are tables of int64.
// A struct itself is "{" and its size in words, counted from "0".
template <typename T> struct Code {
    static constexpr bool is_struct = std::is_class<T>::value;
    static constexpr char star = is_struct ? '{' : ' ', type = is_struct ? '0' + sizeof(T) / 8 : 'q';
};
template <typename T> struct Code<const T> : Code<T> {};
template <typename T> struct Code<T*> {
    static constexpr char star = '*', type = std::is_class<T>::value ? 'q' : Code<T>::type;
};
#define CODE(T, c)                                  \
    template <> struct Code<T> {                    \
        static constexpr char star = ' ', type = c; \
    };
CODE(bool, '?')
CODE(signed char, 'b')
CODE(unsigned char, 'B')
CODE(short, 'h')
CODE(unsigned short, 'H')
CODE(int, 'i')
CODE(unsigned, 'I')
CODE(unsigned long long, 'Q')
CODE(float, 'f')
CODE(double, 'd')

template <typename... Parameters> const char* signature(void (*)(Parameters...)) {
    static char text[2 * sizeof...(Parameters) + 1];
    char* next = text;
    ((*next++ = Code<Parameters>::star, *next++ = Code<Parameters>::type), ...);
    return text;
}

void** values;

template <typename... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(values[I])...);
}
template <typename... Parameters> void call(void (*kernel)(Parameters...)) {
    call(kernel, std::index_sequence_for<Parameters...>());
}

}  // namespace emulation

int __syncthreads_or(int vote) {
    emulation::votes |= vote != 0;
    emulation::running->state = emulation::Fiber::AT_BARRIER;
    emulation::hand_over(*emulation::running, emulation::scheduler);
    return emulation::verdict;
}
void __syncthreads() { __syncthreads_or(0); }

// Only for whole warps: the masks are taken to name every lane.
void __syncwarp() { emulation::exchange(0); }
template <typename T> T __shfl_sync(unsigned, T value, int lane) {
    return same_bits<T>(emulation::exchange(same_bits<unsigned long long>(value))[lane]);
}
template <typename T> T __shfl_xor_sync(unsigned mask, T value, int distance) {
    return __shfl_sync(mask, value, emulation::lane ^ distance);
}
unsigned __ballot_sync(unsigned, int vote) {
    const unsigned long long* votes = emulation::exchange(vote != 0);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; ++lane) bits |= unsigned(votes[lane]) << lane;
    return bits;
}

}  // namespace

#define EXPORT_KERNEL(number, ...)                                                            \
    extern "C" const char* signature_##number() { return emulation::signature(__VA_ARGS__); } \
    extern "C" bool launch_##number(const unsigned* sizes, void** values) {                   \
        emulation::values = values;                                                           \
        emulation::body = [] { emulation::call(__VA_ARGS__); };                               \
        return emulation::run(sizes);                                                         \
    }
