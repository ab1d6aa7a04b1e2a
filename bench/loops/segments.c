#include <math.h>
#include <string.h>

/* No rescaling. entering[i][label]: the weight of a segment of that label being about to start at i. */
double segments(int n, int longest, const double *start, const double step[M][M], const double (*score)[M],
                double (*entering)[M]) {
    double sum = 0;
    memcpy(entering[0], start, sizeof entering[0]);
    for (int j = 1; j <= n; j++) {
        double ended[M] = {0}, next[M] = {0};
        for (int i = j > longest ? j - longest : 0; i < j; i++)
            for (int q = 0; q < M; q++) ended[q] += entering[i][q] * score[i * longest + j - i - 1][q];
        for (int q = 0; q < M; q++)
            for (int r = 0; r < M; r++) next[r] += ended[q] * step[q][r];
        memcpy(entering[j], next, sizeof next);
        if (j == n)
            for (int q = 0; q < M; q++) sum += ended[q];
    }
    return log(sum);
}
