// Shared by every kernel. NVRTC has no standard headers. The tests run this source on a CPU, so it may
// use only the intrinsics that tests/emulation/cuda_on_cpu.h defines.

using int64 = long long;
using uint64 = unsigned long long;

constexpr int64 INT64_GREATEST = 0x7fffffffffffffffLL;
constexpr int64 INT64_LEAST = -INT64_GREATEST - 1;
constexpr int64 NO_KEY = INT64_GREATEST / 2;

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

// A row of an axis table. See ../tables/tiling.py.
struct Axis {
    int64 weights, signal, start, count, paired;
    int64 weight_stride, signal_stride, out_stride, weight_key, out_key;
};

struct Range {
    int64 first, stop;
    __device__ int64 length() const { return stop - first; }
};

template <typename T> __device__ inline T larger(T x, T y) { return x > y ? x : y; }
template <> __device__ inline float larger(float x, float y) { return fmaxf(x, y); }
template <typename T> __device__ inline T smaller(T x, T y) { return x < y ? x : y; }
__device__ inline int64 parts(int64 count, int64 size) { return (count + size - 1) / size; }

// The weights that meet outputs `first` to `first + count`.
__device__ inline Range reach(const Axis& axis, int64 first, int64 count) {
    if (axis.paired) return {0, 1};
    const int64 position = axis.start + first;
    return {larger(0LL, position - axis.signal + 1), smaller(axis.weights, position + count)};
}

template <typename T, bool PLUS> struct Semiring {
    __device__ static T nothing() { return PLUS ? T(-infinity()) : T(0); }
    __device__ static T pair(T x, T y) { return PLUS ? x + y : x * y; }
};

template <> struct Semiring<int64, true> {
    __device__ static int64 nothing() { return INT64_LEAST; }
    __device__ static int64 pair(int64 x, int64 y) {
        return x == INT64_LEAST || y == INT64_LEAST ? INT64_LEAST : x + y;
    }
};

// The best pair so far. The lower key wins a tie.
template <typename T, bool KEYS> struct Best {
    T value;
    int64 key;

    __device__ void absorb(T other, int64 other_key) {
        if (KEYS && (other > value || (other == value && other_key < key))) key = other_key;
        value = larger(value, other);
    }
};

// Gives every thread the best of its aligned group of threads. The group's size is a power of two.
template <int THREADS, typename T, bool KEYS>
__device__ Best<T, KEYS> best_of_group(Best<T, KEYS> best, int group) {
    __shared__ T values[THREADS];
    __shared__ int64 keys[KEYS ? THREADS : 1];
    const int thread = threadIdx.x, lane = thread & (group - 1);
    for (int width = group;; width = (width + 7) / 8) {
        if (lane < width) {
            values[thread] = best.value;
            if (KEYS) keys[thread] = best.key;
        }
        __syncthreads();
        // Eight at a time. In the last round, every thread reads the same eight.
        const bool last = width <= 8;
        const int first = last ? 0 : 8 * lane;
        for (int i = first; i < smaller(first + 8, width); ++i)
            best.absorb(values[thread - lane + i], KEYS ? keys[thread - lane + i] : 0);
        __syncthreads();
        if (last) return best;
    }
}
