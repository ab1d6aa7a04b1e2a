/* This core's limit: independent fused multiply-adds on its widest vectors, 192 * rounds operations. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double wide __attribute__((vector_size(8 * LANES)));
double fma_peak(int rounds, double a, double b) {
    wide sums[12];
    for (int i = 0; i < 12; i++) sums[i] = (wide){0} + i;
    for (int r = 0; r < rounds * (8 / LANES); r++)
        for (int i = 0; i < 12; i++) sums[i] = sums[i] * a + b;
    double total = 0;
    for (int i = 0; i < 12; i++)
        for (int lane = 0; lane < LANES; lane++) total += sums[i][lane];
    return total;
}
