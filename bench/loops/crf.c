#include <math.h>
#include <string.h>

/* Scales `values` up or down when their sum nears an end of the range, and returns the log of what it took out. */
static inline double rescale(double *values, int count, double sum) {
    if (sum > 1e-20 && sum < 1e100) return 0;
    for (int i = 0; i < count; i++) values[i] /= sum;
    return log(sum);
}

double crf(int n, const double *start, const double step[M][M], const double (*emit)[M]) {
    double alpha[M], total = 0, sum = 0;
    for (int i = 0; i < n; i++) {
        double next[M] = {0};
        if (i == 0) memcpy(next, start, sizeof next);
        else
            for (int q = 0; q < M; q++)
                for (int r = 0; r < M; r++) next[r] += alpha[q] * step[q][r];
        sum = 0;
        for (int r = 0; r < M; r++) sum += alpha[r] = next[r] * emit[i][r];
        if (i + 1 < n) total += rescale(alpha, M, sum);
    }
    return total + log(sum);
}
