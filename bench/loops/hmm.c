#include <math.h>
#include <string.h>

/* The forward algorithm, rescaled at every step. emit[word][state] */
double hmm(int n, const int *w, const double *start, const double *step, const double *emit) {
    double alpha[M], total = 0;
    for (int t = 0; t < n; t++) {
        double next[M] = {0}, sum = 0;
        if (t == 0) memcpy(next, start, sizeof next);
        else
            for (int q = 0; q < M; q++)
                for (int r = 0; r < M; r++) next[r] += alpha[q] * step[q * M + r];
        for (int r = 0; r < M; r++) sum += next[r] *= emit[w[t] * M + r];
        for (int r = 0; r < M; r++) alpha[r] = next[r] / sum;
        total += log(sum);
    }
    return total;
}
