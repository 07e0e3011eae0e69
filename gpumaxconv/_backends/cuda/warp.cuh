// Reductions over a whole warp, and a maximum that many blocks may update.

#pragma constants _backends.cuda.kernels WARP
constexpr unsigned ALL_LANES = 0xffffffffu;

template <typename T, typename Operation> __device__ inline T over_warp(T value, Operation operation) {
#pragma unroll
    for (int distance = WARP / 2; distance; distance /= 2)
        value = operation(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}
template <typename T> __device__ inline T warp_greatest(T value) {
    return over_warp(value, [](T x, T y) { return larger(x, y); });
}
template <typename T> __device__ inline T warp_least(T value) {
    return over_warp(value, [](T x, T y) { return smaller(x, y); });
}
__device__ inline double warp_total(double value) {
    return over_warp(value, [](double x, double y) { return x + y; });
}

// There is no atomicMax for floats. Their bits rise with positive values, and fall with negative ones.
__device__ inline void raise_to(int64* target, int64 value) { atomicMax(target, value); }
__device__ inline void raise_to(double* target, double value) {
    const int64 bits = __double_as_longlong(value);
    if (bits >= 0)
        atomicMax(reinterpret_cast<int64*>(target), bits);
    else
        atomicMin(reinterpret_cast<uint64*>(target), uint64(bits));
}
__device__ inline void raise_to(float* target, float value) {
    const int bits = __float_as_int(value);
    if (bits >= 0)
        atomicMax(reinterpret_cast<int*>(target), bits);
    else
        atomicMin(reinterpret_cast<unsigned*>(target), unsigned(bits));
}
__device__ inline void add_to(int64* target, int64 value) {
    atomicAdd(reinterpret_cast<uint64*>(target), uint64(value));
}
