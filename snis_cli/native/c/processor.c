/* Which build this processor can run. */
#include "vectors.h"

#ifdef __x86_64__
#include <cpuid.h>

#define HAS(bits, wanted) (((bits) & (wanted)) == (wanted))
/* The registers that the operating system must save for each. */
#define AVX_STATE 0x06
#define AVX512_STATE 0xe6

/* 0 for the baseline, 1 for AVX2, 2 for AVX-512: places in `VARIANTS` of location.py. */
EXPORT int widest_variant(void) {
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !HAS(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_POPCNT)) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!HAS(saved, AVX_STATE) || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !HAS(b, bit_AVX2)) return 0;
    return HAS(saved, AVX512_STATE) && HAS(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) ? 2 : 1;
}
#else
EXPORT int widest_variant(void) { return 0; }
#endif
