/* This core's limit: independent fused multiply-adds on the widest vectors, 192 * rounds operations. */
typedef double wide __attribute__((vector_size(64)));
double fma_peak(int rounds, double a, double b) {
    wide sums[12];
    for (int i = 0; i < 12; i++) sums[i] = (wide){0} + i;
    for (int r = 0; r < rounds; r++)
        for (int i = 0; i < 12; i++) sums[i] = sums[i] * a + b;
    double total = 0;
    for (int i = 0; i < 12; i++)
        for (int lane = 0; lane < 8; lane++) total += sums[i][lane];
    return total;
}
