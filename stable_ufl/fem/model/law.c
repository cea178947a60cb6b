/* The operations of a generated law that C's vectors do not have. */

#define K(x) ((REAL)(x) - (lanes){0})
#define SELECT(m, a, b) ((lanes)(((mask)(a) & (m)) | ((mask)(b) & ~(m))))
/* The sum is rounded to the kernel's own type, so this test needs no epsilon. */
#define DENOISE(x, scale) SELECT((scale) + SELECT((x) < 0, -(x), x) / 8 == (scale), K(0), x)

#define ONE(name, f)                                                                               \
    static __attribute__((noinline, unused)) lanes each_##name(lanes a)                            \
    {                                                                                              \
        UNROLL EACH(k, LANES) a[k] = f(a[k]);                                                      \
        return a;                                                                                  \
    }
#define TWO(f)                                                                                     \
    static __attribute__((noinline, unused)) lanes each_##f(lanes a, lanes b)                      \
    {                                                                                              \
        UNROLL EACH(k, LANES) a[k] = f(a[k], b[k]);                                                \
        return a;                                                                                  \
    }

#if defined(__x86_64__) && defined(__AVX2__)
#define TEXT(x) #x
#define QUOTED(x) TEXT(x)
#define PICK_float(single, wide) single
#define PICK_double(single, wide) wide
#define PICK(type) PICK_##type
#define BY_TYPE(type) PICK(type)
#ifdef __AVX512F__
#define VECTOR_ABI "_ZGVeN"
#else
#define VECTOR_ABI "_ZGVdN"
#endif
#define SYMBOL(arguments, f) __asm__(VECTOR_ABI QUOTED(LANES) arguments "_" #f BY_TYPE(REAL)("f", ""))
#define VECTOR(name, f) lanes each_##name(lanes) SYMBOL("v", f) __attribute__((const));
static inline lanes each_sqrt(lanes a)
{
    __asm__(BY_TYPE(REAL)("vsqrtps", "vsqrtpd") " %0, %0" : "+v"(a));
    return a;
}
#else
ONE(sqrt, sqrt)
#endif

/* native.py says which functions this machine's glibc has for whole vectors. */
#if defined(VECTOR) && HAS_VECTOR_EXP
VECTOR(exp, exp) VECTOR(ln, log) VECTOR(cos, cos)
lanes each_pow(lanes, lanes) SYMBOL("vv", pow) __attribute__((const));
#else
ONE(exp, exp) ONE(ln, log) ONE(cos, cos) TWO(pow)
#endif
#if defined(VECTOR) && HAS_VECTOR_ACOS
VECTOR(acos, acos)
#else
ONE(acos, acos)
#endif

ONE(erf, erf) ONE(sin, sin) ONE(tan, tan) ONE(asin, asin) ONE(atan, atan)
ONE(sinh, sinh) ONE(cosh, cosh) ONE(tanh, tanh)
TWO(atan2)
