// Enough of CUDA to run the shipped kernels under g++. Blocks run in turn. A block's threads are fibers,
// and each runs until its next barrier, in rising or falling order.
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#include <utility>

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(...)

namespace {

struct Dim3 {
    unsigned x, y, z;
};
Dim3 threadIdx, blockIdx, blockDim, gridDim;

double __longlong_as_double(long long bits) {
    double value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}
int __ffsll(long long bits) { return __builtin_ffsll(bits); }

namespace emulation {

constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16;

// swapcontext makes a system call, so it only starts a fiber. AddressSanitizer, though, follows only it.
struct Fiber {
    ucontext_t context;
    jmp_buf jump;
    bool started, finished;
    char* stack;
};
Fiber fibers[MAX_THREADS], scheduler, *running;
void (*body)();
int votes, verdict;

__attribute__((noinline)) void hand_over(Fiber& from, Fiber& to) {
#ifndef __SANITIZE_ADDRESS__
    if (_setjmp(from.jump)) return;
    if (to.started) _longjmp(to.jump, 1);
#endif
    to.started = true;
    swapcontext(&from.context, &to.context);
}

void fiber_main() {
    for (;;) {
        body();
        running->finished = true;
        hand_over(*running, scheduler);
    }
}

// False if some threads of a block ended while others waited at a barrier.
bool run(const unsigned* sizes, bool reversed) {
    gridDim = {sizes[0], sizes[1], sizes[2]}, blockDim = {sizes[3], sizes[4], sizes[5]};
    const unsigned threads = blockDim.x * blockDim.y * blockDim.z;
    const unsigned long long blocks = 1ULL * gridDim.x * gridDim.y * gridDim.z;
    scheduler.started = true;
    for (Fiber* fiber = fibers; fiber < fibers + threads; ++fiber) {
        if (fiber->stack) continue;
        getcontext(&fiber->context);
        fiber->context.uc_stack = {fiber->stack = static_cast<char*>(malloc(STACK_BYTES)), 0, STACK_BYTES};
        makecontext(&fiber->context, fiber_main, 0);
        fiber->context.uc_stack = {};  // Or AddressSanitizer wipes the stack's shadow at each switch.
    }
    for (unsigned long long turn = 0; turn < blocks; ++turn) {
        const unsigned long long block = reversed ? blocks - 1 - turn : turn;
        blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x % gridDim.y),
                    unsigned(block / gridDim.x / gridDim.y)};
        for (unsigned finished = 0; finished < threads;) {
            verdict = votes, votes = 0;
            for (unsigned i = 0; i < threads; ++i) {
                const unsigned thread = reversed ? threads - 1 - i : i;
                threadIdx = {thread % blockDim.x, thread / blockDim.x % blockDim.y,
                             thread / blockDim.x / blockDim.y};
                running = fibers + thread;
                running->finished = false;
                hand_over(scheduler, *running);
                finished += running->finished;
            }
            if (finished && finished < threads) {
                for (Fiber& fiber : fibers) free(fiber.stack), fiber.stack = nullptr, fiber.started = false;
                return false;
            }
        }
    }
    return true;
}

// A parameter's NumPy type character, after "*" for a pointer. Structs are tables of int64.
template <typename T> struct Code {
    static constexpr char star = ' ', type = 'q';
};
template <typename T> struct Code<const T> : Code<T> {};
template <typename T> struct Code<T*> {
    static constexpr char star = '*', type = Code<T>::type;
};
#define CODE(T, c)                                  \
    template <> struct Code<T> {                    \
        static constexpr char star = ' ', type = c; \
    };
CODE(bool, '?')
CODE(unsigned char, 'B') CODE(int, 'i') CODE(unsigned long long, 'Q') CODE(float, 'f') CODE(double, 'd')

    template <typename... Parameters>
    const char* signature(void (*)(Parameters...)) {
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
    emulation::hand_over(*emulation::running, emulation::scheduler);
    return emulation::verdict;
}
void __syncthreads() { __syncthreads_or(0); }

}  // namespace

#define EXPORT_KERNEL(number, ...)                                                            \
    extern "C" const char* signature_##number() { return emulation::signature(__VA_ARGS__); } \
    extern "C" bool launch_##number(const unsigned* sizes, bool reversed, void** values) {    \
        emulation::values = values;                                                           \
        emulation::body = [] { emulation::call(__VA_ARGS__); };                               \
        return emulation::run(sizes, reversed);                                               \
    }
