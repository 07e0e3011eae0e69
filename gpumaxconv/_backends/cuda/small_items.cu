// A batch of short vectors, several to a block: a thread makes one run of one item's outputs in registers.

#include "common.cuh"

#pragma constants _backends.cuda.small_kernels ITEM_RUN

struct Items {
    int64 first, stop;
    int64 a_length, b_length, start, count;
    int64 a_stride, b_stride;  // Between items; 0 where all share one.
};

template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(128, 1)
    small_items(const T* a, const T* b, T* out, int64* indices, Items items) {
    const unsigned item = unsigned(items.first) + blockIdx.x * blockDim.y + threadIdx.y;
    if (item >= unsigned(items.stop)) return;
    const T nothing = Semiring<T, PLUS>::nothing();
    const int a_length = items.a_length, b_length = items.b_length, count = items.count;
    const int first = threadIdx.x * ITEM_RUN, total = int(items.start) + first;
    a += uint64(item) * unsigned(items.a_stride), b += uint64(item) * unsigned(items.b_stride);

    Best<T, KEYS> best[ITEM_RUN];
#pragma unroll
    for (int k = 0; k < ITEM_RUN; ++k) best[k] = {nothing, NO_KEY};
    const int stop = smaller(a_length, total + ITEM_RUN);
#pragma unroll 1
    for (int i = larger(0, total - b_length + 1); i < stop; i += ITEM_RUN) {
        const int lowest = total - i - ITEM_RUN + 1;
        // A bit per present entry. The compiler turns a byte of them into predicates with one instruction.
        const unsigned present_partners =
            ((1u << smaller(b_length - lowest, 2 * ITEM_RUN)) - 1) & (~0u << larger(-lowest, 0));
        const unsigned present_steps = (1u << smaller(a_length - i, ITEM_RUN)) - 1;
        T partners[2 * ITEM_RUN - 1];
#pragma unroll
        for (int k = 0; k < 2 * ITEM_RUN - 1; ++k)
            partners[k] = present_partners >> k & 1 ? (b + lowest)[k] : nothing;
#pragma unroll
        for (int step = 0; step < ITEM_RUN; ++step) {
            const T entry = present_steps >> step & 1 ? (a + i)[step] : nothing;
#pragma unroll
            for (int k = 0; k < ITEM_RUN; ++k)
                best[k].absorb(Semiring<T, PLUS>::pair(entry, partners[k + ITEM_RUN - 1 - step]), i + step);
        }
    }

    const uint64 at = uint64(item) * unsigned(count) + unsigned(first);
#pragma unroll
    for (int k = 0; k < ITEM_RUN; ++k) {
        if (k < count - first) (out + at)[k] = best[k].value;
        if (KEYS && k < count - first) (indices + at)[k] = best[k].key;
    }
}
