// Exact values one output at a time: for scattered outputs, and for shapes that would leave most of a
// tile idle. A group of threads shares an output's pairs, and blockIdx.y splits them further.

#include "common.cuh"

#pragma constants _backends.cuda.direct THREADS

// Point i is the flat output `outputs[i]` if `listed`, and otherwise i. Output -1 has no pair.
template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(THREADS, 1)
    points(const T* weights, const T* signal, T* out, int64* indices, const Axis* axes, int rank,
           const int64* outputs, bool listed, int group, int64 first, int64 stop, int64 size) {
    const int lane = threadIdx.x % group;
    const int64 point = first + (int64(blockIdx.x) * THREADS + threadIdx.x) / group;
    const int64 output = point >= stop ? -1 : listed ? outputs[point] : point;
    Best<T, KEYS> best = {Semiring<T, PLUS>::nothing(), NO_KEY};

    int64 lines = output >= 0;
    for (int64 k = rank - 2, rest = output / axes[rank - 1].count; k >= 0 && lines; rest /= axes[k--].count)
        lines *= reach(axes[k], rest % axes[k].count, 1).length();
    const int64 segments = lines ? parts(gridDim.y, lines) : 0;

    for (int64 unit = blockIdx.y; unit < lines * segments; unit += gridDim.y) {
        int64 weight_at = 0, signal_at = 0, key = 0, choice = unit / segments, length = 0;
        for (int64 k = rank - 1, rest = output; k >= 0; rest /= axes[k--].count) {
            const Axis& axis = axes[k];
            const int64 position = rest % axis.count;
            const Range range = reach(axis, position, 1);
            int64 weight = axis.paired ? position : range.first;
            if (k == rank - 1) {
                length = range.length();
            } else {
                weight += choice % range.length();
                choice /= range.length();
            }
            weight_at += weight * axis.weight_stride;
            signal_at += (axis.paired ? position : axis.start + position - weight) * axis.signal_stride;
            key += weight * axis.weight_key + (axis.start + position) * axis.out_key;
        }
        const Axis& x = axes[rank - 1];
        for (int64 i = unit % segments * group + lane; i < length; i += segments * group) {
            const T pair = Semiring<T, PLUS>::pair(weights[weight_at + i * x.weight_stride],
                                                   signal[signal_at - i * x.signal_stride]);
            best.absorb(pair, key + i * x.weight_key);
        }
    }

    if (group > 1) best = best_of_group<THREADS>(best, group);
    if (lane == 0 && point < stop) {
        out[blockIdx.y * size + point] = best.value;
        if (KEYS) indices[blockIdx.y * size + point] = best.key;
    }
}
