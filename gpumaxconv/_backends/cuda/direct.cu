// The direct method: register tiles over shared-memory copies of both operands.
//
// A block computes a box of outputs, RUN consecutive ones per thread. The box meets a chunk of weights,
// stored reversed, in a window of the signal that is padded with "no pair".

#include "common.cuh"

#pragma constants _backends.cuda.direct THREADS
// Odd, so that the threads of a warp read different banks.
#pragma constants _backends.cuda.direct RUN
constexpr int UNROLL = 8;
#pragma constants _backends.cuda.direct WINDOW CHUNK

// STEPS weights against a thread's run: RUN + 2 * STEPS - 1 loads serve RUN * STEPS pairs.
template <int STEPS, typename T, bool PLUS, bool KEYS>
__device__ inline void absorb(Best<T, KEYS> (&best)[RUN], const T* weights, const T* window, int64 key,
                              int64 key_step) {
    T signal[RUN + STEPS - 1];
#pragma unroll
    for (int i = 0; i < RUN + STEPS - 1; ++i) signal[i] = window[i];
#pragma unroll
    for (int step = 0; step < STEPS; ++step) {
        const T weight = weights[step];
#pragma unroll
        for (int i = 0; i < RUN; ++i)
            best[i].absorb(Semiring<T, PLUS>::pair(weight, signal[i + step]), key + step * key_step);
    }
}

struct Blocking {
    int64 rank, chunk_y, chunk_x, pitch, size;
};

// One launch's part of the work: its boxes start at `first_box`, and take one share of their chunks.
// Every share but the first improves what is already in `out`.
struct Stage {
    int64 first_box, share, shares;
};

// blockIdx.y picks a split of the weights, which has its own `size` outputs.
template <typename T, bool PLUS, bool KEYS>
__global__ void __launch_bounds__(THREADS, 1)
    direct(const T* weights, const T* signal, T* out, int64* indices, const Axis* axes, Blocking blocking,
           Stage stage) {
    const int rank = blocking.rank, chunk_y = blocking.chunk_y, chunk_x = blocking.chunk_x,
              pitch = blocking.pitch;
    __shared__ T chunk[CHUNK], window[WINDOW];
    const T nothing = Semiring<T, PLUS>::nothing();
    const Axis &y = axes[rank - 2], &x = axes[rank - 1];
    const int box_y = blockDim.y, box_x = blockDim.x * RUN;
    const int thread = threadIdx.y * blockDim.x + threadIdx.x, threads = blockDim.x * blockDim.y;
    // For copying, the threads form rows of a warp each, or one long row.
    const int lanes = box_y == 1 ? threads : 32, lane = thread % lanes, first_row = thread / lanes,
              row_step = threads / lanes;

    const int64 box = stage.first_box + blockIdx.x, boxes_y = parts(y.count, box_y),
                boxes_x = parts(x.count, box_x);
    const int64 plane = box / (boxes_y * boxes_x), top = box / boxes_x % boxes_y * box_y,
                left = box % boxes_x * box_x;
    const int height = smaller<int64>(box_y, y.count - top), width = smaller<int64>(box_x, x.count - left);
    const Range reach_y = reach(y, top, height), reach_x = reach(x, left, width);
    const int64 chunks_y = parts(reach_y.length(), chunk_y), chunks_x = parts(reach_x.length(), chunk_x);
    int64 chunks = chunks_y * chunks_x;
    int64 out_at = blockIdx.y * blocking.size + top * y.out_stride + left * x.out_stride;
    int64 out_key = (y.start + top) * y.out_key + (x.start + left) * x.out_key;
#pragma unroll 1
    for (int64 k = rank - 3, rest = plane; k >= 0; rest /= axes[k--].count) {
        const int64 position = rest % axes[k].count;
        out_at += position * axes[k].out_stride;
        out_key += (axes[k].start + position) * axes[k].out_key;
        chunks *= reach(axes[k], position, 1).length();
    }

    Best<T, KEYS> best[RUN];
#pragma unroll
    for (int i = 0; i < RUN; ++i) best[i] = {nothing, NO_KEY};

    for (int64 number = stage.share * gridDim.y + blockIdx.y; number < chunks;
         number += stage.shares * gridDim.y) {
        // The chunk runs backwards from its last weight, and the window forwards from what that meets.
        const int64 rows_from = reach_y.first + number / chunks_x % chunks_y * chunk_y;
        const int64 columns_from = reach_x.first + number % chunks_x * chunk_x;
        const int rows = smaller<int64>(chunk_y, reach_y.stop - rows_from);
        const int columns = smaller<int64>(chunk_x, reach_x.stop - columns_from);
        const int64 last_y = rows_from + rows - 1, last_x = columns_from + columns - 1;
        const int64 window_y = y.start + top - last_y, window_x = x.start + left - last_x;
        int64 weight_at = last_y * y.weight_stride + last_x * x.weight_stride, signal_at = 0;
        int64 key = last_y * y.weight_key + last_x * x.weight_key, choice = number / (chunks_y * chunks_x);
#pragma unroll 1
        for (int64 k = rank - 3, rest = plane; k >= 0; rest /= axes[k--].count) {
            const int64 position = rest % axes[k].count;
            const Range range = reach(axes[k], position, 1);
            const int64 weight = axes[k].paired ? position : range.first + choice % range.length();
            choice /= range.length();
            weight_at += weight * axes[k].weight_stride;
            signal_at +=
                (axes[k].paired ? position : axes[k].start + position - weight) * axes[k].signal_stride;
            key += weight * axes[k].weight_key;
        }

#pragma unroll 1
        for (int row = first_row; row < rows; row += row_step)
#pragma unroll 1
            for (int column = lane; column < columns; column += lanes)
                chunk[row * columns + column] =
                    weights[weight_at - row * y.weight_stride - column * x.weight_stride];
        const int64 stride = x.signal_stride;
#pragma unroll 1
        for (int row = first_row; row < box_y + rows - 1; row += row_step) {
            const int64 at_y = window_y + row;
            const bool is_present = 0 <= at_y && at_y < y.signal;
            int64 at_x = window_x + lane, at = signal_at + at_y * y.signal_stride + at_x * stride;
#pragma unroll 1
            for (int column = lane; column < box_x + columns - 1; column += lanes) {
                window[row * pitch + column] =
                    is_present && 0 <= at_x && at_x < x.signal ? signal[at] : nothing;
                at_x += lanes, at += lanes * stride;
            }
        }
        __syncthreads();

        const int64 key_step = -x.weight_key;
        for (int row = 0; row < rows; ++row, key -= y.weight_key) {
            const T *weight_row = chunk + row * columns,
                    *line = window + (threadIdx.y + row) * pitch + threadIdx.x * RUN;
            int i = 0;
#pragma unroll 1
            for (; i + UNROLL <= columns; i += UNROLL)
                absorb<UNROLL, T, PLUS>(best, weight_row + i, line + i, key + i * key_step, key_step);
#pragma unroll 1
            for (; i < columns; ++i)
                absorb<1, T, PLUS>(best, weight_row + i, line + i, key + i * key_step, key_step);
        }
        __syncthreads();
    }

    // Values go out through shared memory, so that a warp writes consecutive addresses.
#pragma unroll
    for (int i = 0; i < RUN; ++i) {
        const int row = threadIdx.y, column = threadIdx.x * RUN + i;
        const int64 at = out_at + row * y.out_stride + column * x.out_stride;
        const bool is_present = row < height && column < width;
        best[i].key += out_key + row * y.out_key + column * x.out_key;
        if (is_present && stage.share) best[i].absorb(out[at], KEYS ? indices[at] : 0);
        if (is_present && KEYS) indices[at] = best[i].key;
        window[row * box_x + column] = best[i].value;
    }
    __syncthreads();
#pragma unroll 1
    for (int row = first_row; row < height; row += row_step)
#pragma unroll 1
        for (int column = lane; column < width; column += lanes)
            out[out_at + row * y.out_stride + column * x.out_stride] = window[row * box_x + column];
}
