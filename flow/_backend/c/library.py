"""The C functions that kernels may call. A file gets those that it uses."""

from __future__ import annotations

import functools
import re

from flow._backend.c.text import Lines

# Each paragraph defines one name. $T stands for float and for double, and $W for 32 and for 64.
_FLOATING = """
/* The sum of taps[k] * x[k * stride]. Its partial sums are independent, so they can be a vector. */
static inline $T dot_$T(const $T *taps, const $T *x, int stride, int count)
{
    $T even[8] = {0}, odd[8] = {0}, rest = 0;
    const int most = count / 16 * 16;
    for (int k = 0; k < most; k += 16) {
        for (int i = 0; i < 8; i++) {
            even[i] += taps[k + i] * x[(k + i) * stride];
        }
        for (int i = 0; i < 8; i++) {
            odd[i] += taps[k + i + 8] * x[(k + i + 8) * stride];
        }
    }
    for (int k = most; k < count; k++) {
        rest += taps[k] * x[k * stride];
    }
    for (int i = 0; i < 8; i++) {
        even[i] += odd[i];
    }
    rest += (even[0] + even[4]) + (even[2] + even[6]);
    return rest + ((even[1] + even[5]) + (even[3] + even[7]));
}

/* The sum of taps[k] * x[k * stride], for a processor with no vectors. */
static inline float short_dot(const float *taps, const float *x, int stride, int count)
{
    float even = 0, odd = 0;
    for (; count >= 4; count -= 4, taps += 4, x += 4 * stride) {
        even += taps[0] * x[0];
        odd += taps[1] * x[stride];
        even += taps[2] * x[2 * stride];
        odd += taps[3] * x[3 * stride];
    }
    for (int k = 0; k < count; k++) {
        even += taps[k] * x[k * stride];
    }
    return even + odd;
}

/* A pass of Stockham's FFT. It splits `done` interleaved transforms into twice as many, each of
 * `left` points.
 */
static inline void fft_pass_2_$T(int left, int done, const $T *twiddles,
        const $T *restrict x, $T *restrict y)
{
    const int half = left * done, size = 2 * half;
    for (int k = 0; k < left; k++) {
        const $T c = twiddles[k], s = twiddles[left + k];
        for (int i = 0; i < done; i++) {
            const int from = k * done + i, to = 2 * k * done + i;
            const $T re = x[from] - x[from + half], im = x[size + from] - x[size + from + half];
            y[to] = x[from] + x[from + half];
            y[size + to] = x[size + from] + x[size + from + half];
            y[to + done] = c * re - s * im;
            y[size + to + done] = c * im + s * re;
        }
    }
}

/* A pass of Stockham's FFT. It splits `done` interleaved transforms into four times as many, each
 * of `left` points.
 */
static inline void fft_pass_4_$T(int left, int done, const $T *twiddles,
        const $T *restrict x, $T *restrict y)
{
    const int quarter = left * done, size = 4 * quarter;
    for (int k = 0; k < left; k++) {
        const $T c1 = twiddles[k], c2 = twiddles[left + k], c3 = twiddles[2 * left + k];
        const $T s1 = twiddles[3 * left + k], s2 = twiddles[4 * left + k];
        const $T s3 = twiddles[5 * left + k];
        for (int i = 0; i < done; i++) {
            const $T *re = x + k * done + i, *im = re + size;
            const $T a_re = re[0] + re[2 * quarter], a_im = im[0] + im[2 * quarter];
            const $T b_re = re[0] - re[2 * quarter], b_im = im[0] - im[2 * quarter];
            const $T c_re = re[quarter] + re[3 * quarter], c_im = im[quarter] + im[3 * quarter];
            const $T d_re = im[quarter] - im[3 * quarter], d_im = re[3 * quarter] - re[quarter];
            const int to = 4 * k * done + i;
            y[to] = a_re + c_re;
            y[to + done] = c1 * (b_re + d_re) - s1 * (b_im + d_im);
            y[to + 2 * done] = c2 * (a_re - c_re) - s2 * (a_im - c_im);
            y[to + 3 * done] = c3 * (b_re - d_re) - s3 * (b_im - d_im);
            y[size + to] = a_im + c_im;
            y[size + to + done] = c1 * (b_im + d_im) + s1 * (b_re + d_re);
            y[size + to + 2 * done] = c2 * (a_im - c_im) + s2 * (a_re - c_re);
            y[size + to + 3 * done] = c3 * (b_im - d_im) + s3 * (b_re - d_re);
        }
    }
}

/* A pass of Stockham's FFT. It splits `done` interleaved transforms into `radix` times as many,
 * each of `left` points.
 */
static inline void fft_pass_odd_$T(int radix, const $T *roots, int left, int done,
        const $T *twiddles, const $T *restrict x, $T *restrict y)
{
    const int part = left * done, size = radix * part;
    for (int k = 0; k < left; k++) {
        for (int r = 0; r < radix; r++) {
            const $T c = r ? twiddles[(r - 1) * left + k] : 1;
            const $T s = r ? twiddles[(radix + r - 2) * left + k] : 0;
            for (int i = 0; i < done; i++) {
                const int to = (radix * k + r) * done + i;
                $T re = 0, im = 0;
                for (int j = 0; j < radix; j++) {
                    const int from = j * part + k * done + i, root = j * r % radix;
                    re += roots[root] * x[from] - roots[radix + root] * x[size + from];
                    im += roots[root] * x[size + from] + roots[radix + root] * x[from];
                }
                y[to] = c * re - s * im;
                y[size + to] = c * im + s * re;
            }
        }
    }
}

/* Bluestein's FFT of any size: a convolution with a chirp, by FFTs of a `padded` size. */
static const $T *bluestein_$T(int size, int padded, const $T *(*fft)($T *),
        const $T *chirp, const $T *spectrum, $T *work)
{
    $T *const inner = work + 2 * size;
    memset(inner, 0, 2 * (size_t)padded * sizeof *inner);
    for (int k = 0; k < size; k++) {
        inner[k] = chirp[k] * work[k] - chirp[size + k] * work[size + k];
        inner[padded + k] = chirp[k] * work[size + k] + chirp[size + k] * work[k];
    }
    const $T *z = fft(inner);
    for (int k = 0; k < padded; k++) { /* with the parts swapped, the next FFT is an inverse */
        const $T re = z[k], im = z[padded + k];
        inner[padded + k] = spectrum[k] * re - spectrum[padded + k] * im;
        inner[k] = spectrum[k] * im + spectrum[padded + k] * re;
    }
    z = fft(inner);
    for (int k = 0; k < size; k++) {
        work[k] = chirp[k] * z[padded + k] - chirp[size + k] * z[k];
        work[size + k] = chirp[k] * z[k] + chirp[size + k] * z[padded + k];
    }
    return work;
}
"""

_COMPLEX = """
typedef struct {
    double re, im;
} complex_pair;

static complex_pair complex_of(double re, double im)
{
    const complex_pair z = {re, im};
    return z;
}

/* (a + jb) / (c + jd) by Smith's method, which never squares the divisor. */
static complex_pair complex_divide(double a, double b, double c, double d)
{
    if (d == 0) {
        return complex_of(a / c, b / c);
    }
    if (fabs(c) >= fabs(d)) {
        const double ratio = d / c, below = c + d * ratio;
        return complex_of((a + b * ratio) / below, (b - a * ratio) / below);
    }
    const double ratio = c / d, below = d + c * ratio;
    return complex_of((a * ratio + b) / below, (b * ratio - a) / below);
}

static complex_pair complex_exp(double re, double im)
{
    const double size = exp(re);
    return complex_of(size * cos(im), im == 0 ? im : size * sin(im));
}

static complex_pair complex_log(double re, double im)
{
    return complex_of(log(hypot(re, im)), atan2(im, re));
}

static complex_pair complex_sqrt(double re, double im)
{
    const double large = sqrt(0.5 * fabs(re) + 0.5 * hypot(re, im));
    const double lesser = large == 0 ? 0 : fabs(im) / (2 * large);
    return complex_of(re < 0 ? lesser : large, copysign(re < 0 ? large : lesser, im));
}

static complex_pair complex_sin(double re, double im)
{
    return complex_of(sin(re) * cosh(im), cos(re) * sinh(im));
}

static complex_pair complex_cos(double re, double im)
{
    return complex_of(cos(re) * cosh(im), -sin(re) * sinh(im));
}

static complex_pair complex_tanh(double re, double im)
{
    if (fabs(re) > 22) {
        return complex_of(copysign(1, re), 4 * sin(im) * cos(im) * exp(-2 * fabs(re)));
    }
    const double below = sinh(re) * sinh(re) + cos(im) * cos(im);
    return complex_of(sinh(re) * cosh(re) / below, sin(im) * cos(im) / below);
}

static complex_pair complex_tan(double re, double im)
{
    const complex_pair w = complex_tanh(-im, re);
    return complex_of(w.im, -w.re);
}

static complex_pair complex_arctan(double re, double im)
{
    const double y = fabs(im), gap = hypot(re, 1 - y);
    const double angle = atan2(2 * re, (1 - y) * (1 + y) - re * re);
    return complex_of(angle / 2, copysign(log1p(4 * y / gap / gap) / 4, im));
}

static complex_pair complex_log1p(double re, double im)
{
    const int is_small = fabs(re) + fabs(im) < 0.5;
    const double size = is_small ? log1p(re * (2 + re) + im * im) / 2 : log(hypot(1 + re, im));
    return complex_of(size, atan2(im, 1 + re));
}

static complex_pair complex_sign(double re, double im)
{
    const double size = hypot(re, im);
    return size == 0 ? complex_of(0, 0) : complex_of(re / size, im / size);
}

/* (a + jb) to the power of (c + jd). */
static complex_pair complex_power(double a, double b, double c, double d)
{
    if (c == 0 && d == 0) {
        return complex_of(1, 0);
    }
    if (a == 0 && b == 0) {
        return c > 0 ? complex_of(0, 0) : complex_of(NAN, NAN);
    }
    const complex_pair z = complex_log(a, b);
    return complex_exp(c * z.re - d * z.im, c * z.im + d * z.re);
}
"""

_WORDS = """
/* Move a number of steps to a whole or half number that it misses only by a rounding error. */
static inline double snapped(double steps, double slack)
{
    const double nearest = 0.5 * rint(2 * steps);
    return fabs(steps - nearest) <= ldexp(fabs(steps), -50) + slack ? nearest : steps;
}

/* The nearest whole number, with ties upwards. */
static inline double half_up(double x)
{
    return floor(x) + (x - floor(x) >= 0.5);
}

static inline double saturate_double(double word, double levels)
{
    return word < -levels ? -levels : word > levels - 1 ? levels - 1 : word;
}

static inline double wrap_double(double word, double levels)
{
    const double rest = word - rint(word * (0.5 / levels)) * (2 * levels);
    return rest == levels ? -levels : rest;
}

/* A whole number as an integer. One that is too large is limited, and a NaN becomes 0. */
static inline int64_t whole_of(double x)
{
    const double limit = 9223372036854775808.0;
    return fabs(x) < limit ? (int64_t)x : x > 0 ? INT64_MAX : x < 0 ? INT64_MIN : 0;
}

/* A share of a turn between -1/2 and 1/2, in 2^-64 of a turn. */
static inline uint64_t turns_of(float share)
{
    const float scaled = share * 2147483648.0f;
    const int32_t high = (int32_t)scaled, low = (int32_t)((scaled - (float)high) * 2147483648.0f);
    return ((uint64_t)high << 33) + ((uint64_t)low << 2);
}

/* The same bits as a two's-complement number. Compilers make no instruction of this. */
static inline int$W_t signed_$W(uint$W_t x)
{
    return x <= INT$W_MAX ? (int$W_t)x : -(int$W_t)~x - 1;
}

/* x / 2^shift, rounded down. Compilers make one arithmetic shift of this. */
static inline int$W_t round_floor_$W(int$W_t x, int shift)
{
    return x < 0 ? ~(~x >> shift) : x >> shift;
}

/* What rounding x / 2^shift down leaves over. */
static inline int$W_t fraction_$W(int$W_t x, int shift)
{
    return x & (((int$W_t)1 << shift) - 1);
}

/* x / 2^shift, rounded to nearest with ties to even. */
static inline int$W_t round_nearest_$W(int$W_t x, int shift)
{
    const int$W_t below = round_floor_$W(x, shift);
    return below + (fraction_$W(x, shift) + (below & 1) > (int$W_t)1 << (shift - 1));
}

/* x / 2^shift, rounded to nearest with ties away from zero. */
static inline int$W_t round_away_$W(int$W_t x, int shift)
{
    const int up = fraction_$W(x, shift) + (x >= 0) > (int$W_t)1 << (shift - 1);
    return round_floor_$W(x, shift) + up;
}

/* x / 2^shift, rounded to nearest with ties upwards. */
static inline int$W_t round_half_up_$W(int$W_t x, int shift)
{
    return round_floor_$W(x, shift) + (round_floor_$W(x, shift - 1) & 1);
}

/* x / 2^shift, rounded towards zero. */
static inline int$W_t round_zero_$W(int$W_t x, int shift)
{
    return round_floor_$W(x, shift) + (x < 0 && fraction_$W(x, shift) != 0);
}

/* The nearest number that has so many bits, sign included. */
static inline int$W_t saturate_$W(int$W_t x, int bits)
{
    const int$W_t top = INT$W_MAX >> ($W - bits);
    return x > top ? top : x < -top - 1 ? -top - 1 : x;
}

/* The lowest bits, as a two's-complement number. */
static inline int$W_t wrap_$W(uint$W_t x, int bits)
{
    return round_floor_$W(signed_$W(x << ($W - bits)), $W - bits);
}
"""

_WIDE = """
/* A two's-complement number of 128 bits. */
typedef struct {
    uint64_t low, high;
} wide_sum;

static inline wide_sum wide_of(int64_t x)
{
    const wide_sum sum = {(uint64_t)x, x < 0 ? UINT64_MAX : 0};
    return sum;
}

/* sum + a * b, from four products of 32 bits by 32. */
static wide_sum wide_add(wide_sum sum, int64_t a, int64_t b)
{
    const uint64_t x = (uint64_t)a, y = (uint64_t)b, mask = 0xFFFFFFFFu;
    const uint64_t middle = (x >> 32) * (y & mask) + ((x & mask) * (y & mask) >> 32);
    const uint64_t other = (x & mask) * (y >> 32) + (middle & mask);
    sum.high += (x >> 32) * (y >> 32) + (middle >> 32) + (other >> 32);
    sum.high -= (a < 0 ? y : 0) + (b < 0 ? x : 0);
    sum.low += x * y;
    sum.high += sum.low < x * y;
    return sum;
}

/* x / 2^shift, rounded down. */
static wide_sum wide_floor(wide_sum x, int shift)
{
    if (shift >= 64) {
        return wide_of(round_floor_64(signed_64(x.high), shift - 64));
    }
    x.low = shift ? (x.low >> shift) | (x.high << (64 - shift)) : x.low;
    x.high = (uint64_t)round_floor_64(signed_64(x.high), shift);
    return x;
}

/* Whether any of so many of the lowest bits is set. */
static int wide_any(wide_sum x, int bits)
{
    if (bits > 64) {
        return x.low != 0 || x.high << (128 - bits) != 0;
    }
    return bits > 0 && x.low << (64 - bits) != 0;
}

/* x / 2^shift, rounded to nearest with ties to even. */
static wide_sum wide_nearest(wide_sum x, int shift)
{
    const uint64_t halves = wide_floor(x, shift - 1).low;
    return wide_add(wide_floor(x, shift), 1, (halves & 1) && ((halves & 2) || wide_any(x, shift - 1)));
}

/* x / 2^shift, rounded to nearest with ties away from zero. */
static wide_sum wide_away(wide_sum x, int shift)
{
    const uint64_t half = wide_floor(x, shift - 1).low & 1;
    return wide_add(wide_floor(x, shift), 1, half && (x.high >> 63 == 0 || wide_any(x, shift - 1)));
}

/* x / 2^shift, rounded to nearest with ties upwards. */
static wide_sum wide_half_up(wide_sum x, int shift)
{
    return wide_add(wide_floor(x, shift), 1, (int64_t)(wide_floor(x, shift - 1).low & 1));
}

/* x / 2^shift, rounded towards zero. */
static wide_sum wide_zero(wide_sum x, int shift)
{
    return wide_add(wide_floor(x, shift), 1, x.high >> 63 != 0 && wide_any(x, shift));
}

/* The nearest number that has 64 bits. */
static int64_t wide_clamp(wide_sum x)
{
    const int64_t low = signed_64(x.low);
    return x.high == wide_of(low).high ? low : x.high >> 63 ? INT64_MIN : INT64_MAX;
}
"""


@functools.cache
def library() -> dict[str, Lines]:
    """Each definition by its name, after those that it uses."""
    found = {}
    for paragraph in (_FLOATING + _COMPLEX + _WORDS + _WIDE).strip().split("\n\n"):
        for real, width in ("float", "32"), ("double", "64"):
            source = paragraph.replace("$T", real).replace("$W", width)
            name = re.search(r"(?m)^static .*?(\w+)\(|^} (\w+);", source)
            assert name is not None
            found[name[1] or name[2]] = source.split("\n")
    return found
