// The helpers that translated instructions use. Every register holds its bits as an unsigned integer.
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long long s64;
typedef __int128 s128;
typedef _Float16 f16;
typedef float f32;
typedef double f64;
#define INLINE static inline __attribute__((always_inline))

#define FLOAT(F, U)              \
    INLINE F as_##F(U bits) {    \
        return (union {          \
                   U bits;       \
                   F value;      \
               }){bits}          \
            .value;              \
    }                            \
    INLINE U bits_##F(F value) { \
        return (union {          \
                   F value;      \
                   U bits;       \
               }){value}         \
            .bits;               \
    }
FLOAT(f16, u16)
FLOAT(f32, u32) FLOAT(f64, u64)

    INLINE f32 flush(f32 x) {
    return bits_f32(x) & 0x7f800000 ? x : as_f32(bits_f32(x) & 0x80000000);
}
#define SATURATE(x)                   \
    ({                                \
        __auto_type s_ = (x);         \
        s_ > 1 ? 1 : s_ > 0 ? s_ : 0; \
    })
// A NaN loses, and +0 is above -0.
#define FLOAT_MAX(x, y)                                                 \
    ({                                                                  \
        __auto_type x_ = (x);                                           \
        __auto_type y_ = (y);                                           \
        x_ == y_ ? (x_ ? x_ : x_ + y_) : x_ > y_ || y_ != y_ ? x_ : y_; \
    })
#define FLOAT_MIN(x, y) (-FLOAT_MAX(-(x), -(y)))
// `a`, `b` and `c` are volatile, so the operation stays between the two changes of the rounding mode.
#define ROUNDED(mode, T, operation)              \
    ({                                           \
        u32 m_ = __builtin_ia32_stmxcsr();       \
        __builtin_ia32_ldmxcsr(m_ | mode << 13); \
        volatile T r_ = operation;               \
        __builtin_ia32_ldmxcsr(m_);              \
        r_;                                      \
    })
#define CLAMP(T, x, least, greatest)                                           \
    ({                                                                         \
        __auto_type c_ = (x);                                                  \
        c_ <= (least) ? (T)(least) : c_ >= (greatest) ? (T)(greatest) : (T)c_; \
    })

// A device faults on a misaligned address, where x86 would not.
INLINE char* aligned(u64 address, u64 size) {
    if (address & (size - 1)) vgpu_trap("misaligned address");
    return (char*)address;
}

static u32 permute(u32 a, u32 b, u32 selectors) {
    u32 result = 0;
    for (int k = 0; k < 4; ++k, selectors >>= 4) {
        u8 byte = ((u64)b << 32 | a) >> 8 * (selectors & 7);
        result |= (u32)(selectors & 8 ? (u8)((s8)byte >> 7) : byte) << 8 * k;
    }
    return result;
}

static u64 reverse_bits(u64 x, int width) {
    u64 result = 0;
    for (int k = 0; k < width; ++k) result = result << 1 | (x >> k & 1);
    return result;
}

INLINE u64 low_bits(u32 count) { return count >= 64 ? ~0ULL : (1ULL << count) - 1; }
INLINE int bit_length(u64 x) { return x ? 64 - __builtin_clzll(x) : 0; }

static u64 extract_field(u64 x, u32 first, u32 length, u32 width, int is_signed) {
    u32 kept = first >= width ? 0 : length < width - first ? length : width - first;
    u64 field = kept ? x >> first & low_bits(kept) : 0;
    u32 sign_at = first + length > width ? width - 1 : first + length - 1;
    return is_signed && length && x >> sign_at & 1 ? field | ~low_bits(kept) : field;
}

static u64 insert_field(u64 field, u64 x, u32 first, u32 length) {
    return first >= 64 ? x : (x & ~(low_bits(length) << first)) | (field & low_bits(length)) << first;
}

static u32 look_up(u32 a, u32 b, u32 c, u32 table) {
    u32 result = 0;
    for (int k = 0; k < 8; ++k)
        if (table >> k & 1) result |= (k & 4 ? a : ~a) & (k & 2 ? b : ~b) & (k & 1 ? c : ~c);
    return result;
}

enum { SHUFFLE_up, SHUFFLE_down, SHUFFLE_bfly, SHUFFLE_idx };
static u32 shuffle(int mode, u32 value, u32 b, u32 c, u32 mask, _Bool* is_valid) {
    u32 lanes;
    const u64* values = vgpu_exchange(mask, value, &lanes);
    int lane = vgpu.laneid, segment = c >> 8 & 31, last = (lane & segment) | (c & 31 & ~segment),
        step = b & 31;
    int sources[] = {lane - step, lane + step, lane ^ step, (lane & segment) | (step & ~segment)};
    *is_valid = mode == SHUFFLE_up ? sources[mode] >= last : sources[mode] <= last;
    return values[*is_valid ? sources[mode] : lane];
}

// The lanes whose value is `wanted`.
static u32 matching(u64 value, u64 wanted, u32 mask, u32* lanes) {
    const u64* values = vgpu_exchange(mask, value, lanes);
    u32 found = 0;
    for (int lane = 0; lane < 32; ++lane) found |= (u32)(values[lane] == wanted) << lane;
    return found & *lanes;
}

#define OVER_LANES(T, value, mask, operation)                     \
    ({                                                            \
        u32 lanes_;                                               \
        const u64* values_ = vgpu_exchange(mask, value, &lanes_); \
        T a = values_[__builtin_ctz(lanes_)];                     \
        while (lanes_ &= lanes_ - 1) {                            \
            T b = values_[__builtin_ctz(lanes_)];                 \
            a = operation;                                        \
        }                                                         \
        a;                                                        \
    })
