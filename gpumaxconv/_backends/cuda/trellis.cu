// The Viterbi recursion with its time loop inside the kernel, a block per batch item. See ../trellis.py.

#include "common.cuh"

constexpr int THREADS = 256;

// `lines` gives each block `length` positions, all -inf. Steps `first` to `stop` of `steps` are taken.
__global__ void __launch_bounds__(THREADS, 1)
    advance(const int64* offsets, const double* weights, const int64* positions, int64 moves, double* scores,
            double* carry, int64 items, int64 steps, int64 states, int64 first, int64 stop,
            bool keep_messages, double* lines, int64 length) {
    double* line = lines + blockIdx.x * length;
    for (int64 item = blockIdx.x; item < items; item += gridDim.x) {
        double* messages = carry + item * states;
        for (int64 step = first; step < stop; ++step) {
            double* own = scores + (item * steps + step) * states;
            for (int64 state = threadIdx.x; state < states; state += THREADS) {
                const double message = messages[state], score = message + own[state];
                line[positions[state]] = score;
                own[state] = keep_messages ? message : score;
            }
            __syncthreads();
            for (int64 state = threadIdx.x; state < states; state += THREADS) {
                const double* sources = line + positions[state];
                double best = -infinity();
                for (int64 move = 0; move < moves; ++move)
                    best = larger(best, weights[move] + sources[-offsets[move]]);
                messages[state] = best;
            }
            __syncthreads();
        }
    }
}

__global__ void __launch_bounds__(THREADS, 1)
    backtrack(const int64* offsets, const double* weights, const int64* positions, int64 moves,
              const int64* state_at, const double* scores, int64* path, const int64* following, int64 steps,
              int64 states) {
    const int64 item = blockIdx.x;
    int64 state = following[item];
    for (int64 step = steps - 1; step >= 0; --step) {
        const double* own = scores + (item * steps + step) * states;
        Best<double, true> best = {-infinity(), 0};
        for (int64 i = threadIdx.x; i < (state < 0 ? states : moves); i += THREADS) {
            const int64 source = state < 0 ? i : state_at[positions[state] - offsets[i]];
            if (source >= 0) best.absorb(state < 0 ? own[source] : own[source] + weights[i], source);
        }
        state = best_of_group<THREADS>(best, THREADS).key;
        if (threadIdx.x == 0) path[item * steps + step] = state;
    }
}
